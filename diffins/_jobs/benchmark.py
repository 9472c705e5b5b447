"""A fixed suite of comparisons, on parts of fetched tables and on generated panels, with one table and one figure."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from .. import __version__
from .._common.errors import InputError
from .._common.tracker import Progress, Tracker
from .._data.splits import resampled_years
from .._evaluation.comparison import Contest
from .._job_settings import Settings
from .._report.study_plots import benchmark_plot
from .._runtime.job import job
from .._settings import Group
from .._store.folder import Contents, Part, Study, checksum
from .compare import RATES, Comparison, reference_of
from .output import Output, output, with_caveat

ZONES, FEATURES, FRESH_PERIODS, DRAWS = 8, 6, 1000, 4

# A loss's mean and standard deviation, given the standard normal features `x`. It is normal, and clipped to [0, 1].
GENERATORS: dict[str, Callable[[np.ndarray], tuple[Any, Any]]] = {
    "linear": lambda x: (0.3 + 0.08 * x[0], 0.04),
    "upside": lambda x: (np.where(x[0] > 0.5, 0.225 + 0.15 * x[0], 0.3 - 0.25 * (x[1:].sum(0) / 5**0.5).clip(0)), 0.02),
    "spread": lambda x: (0.3 + 0.02 * x[0], 0.05 * np.exp(0.7 * x[1])),
    "square": lambda x: (0.1 + 0.06 * x[0] ** 2 + 0.03 * x[1], 0.02),
    "noise": lambda x: (0.3, 0.08),
    "two causes": lambda x: (np.where(x[1] > 1, 0.5 + 0.1 * x[1], 0.3 + 0.15 * np.tanh(3 * x[0])), 0.05),
    "compound": lambda x: (0.3 + 0.12 * x[0].clip(0) * x[1].clip(0) + 0.08 * x[2].clip(None, 0), 0.03),
    "saturating": lambda x: (0.3 + 0.1 * np.tanh(x[0] + x[1]), 0.05),
}


class Task(Group):
    """An entry of the suite. It has either a `generator`, or the names of files that `fetch` writes."""

    settings: list[str]
    quick: bool = False
    generator: str | None = None
    periods: int = 0  # that it is trained on
    best_fall: float | None = None  # of any payout, given the true distribution, at the default objective and prices
    fetch: str = ""
    files: dict[str, str] = Field(default_factory=dict)
    states: tuple[str, ...] = ()
    years: tuple[int, int] | None = None
    yields: int | None = None  # how many of the table's rows those leave

    def paths(self, folder: Path) -> dict[str, Path]:
        """Find each file anywhere in the folder. A pattern stays one, so that it takes all its files."""
        found: dict[str, Path] = {}
        for role, pattern in self.files.items():
            holders = sorted({path.parent for path in folder.rglob(pattern)})
            if not holders:
                raise InputError(
                    f"{folder} has no {pattern}. Get it with 'diffins fetch {self.fetch} out=FOLDER', into any folder "
                    "inside that one, or choose other tasks=."
                )
            beside_the_table = [each for each in holders if found and each == found["table"].parent]
            found[role] = (beside_the_table or holders)[0] / pattern
        return found

    def panels(self, folder: Path, settings: Settings) -> list[tuple[Any, Any, Settings]]:
        """Give the table, weather and settings of the task, or of each draw of a generated one."""
        if self.generator:
            fresh = list(map(str, range(self.periods, self.periods + FRESH_PERIODS)))
            return [(self._generated(seed), None, settings.at({"evaluate.test": fresh})) for seed in range(DRAWS)]
        paths = self.paths(folder)
        if not self.years:
            return [(paths["table"], None, settings)]
        (county,), (year,) = settings.data.zone, settings.data.period
        remedy = f"Write it again with 'diffins fetch {self.fetch}'."
        try:
            table = pd.read_parquet(paths["table"], columns=[county, year, "yield", "lat", "lon"])
            table = table[table[county].str[:2].isin(self.states) & table[year].between(*self.years)]
        except (ValueError, TypeError, AttributeError, OSError) as error:
            raise InputError(f"{paths['table']} cannot be used: {str(error).splitlines()[0]}. {remedy}") from None
        if len(table) != self.yields:
            raise InputError(f"{paths['table']} has {len(table):,} of a task's {self.yields:,} yields. {remedy}")
        if "weather" not in paths:
            return [(table, None, settings)]
        return [(table, paths["weather"], settings.at({"data.stations": str(paths["stations"])}))]

    def _generated(self, seed: int) -> pd.DataFrame:
        zone, period = np.indices((ZONES, self.periods + FRESH_PERIODS)).reshape(2, -1)
        normals = np.random.default_rng(seed).normal(size=(1 + FEATURES, len(zone)))
        mean, deviation = GENERATORS[str(self.generator)](normals[1:])
        outcomes = {"zone": zone, "period": period, "loss": np.clip(mean + deviation * normals[0], 0, 1)}
        return pd.DataFrame(outcomes | {f"x{number}": values for number, values in enumerate(normals[1:])})


_FIGURES = [*RATES, "cost_over_quoted", "zones"]


def benchmark(
    title: str,
    tasks: Mapping[str, tuple[Task, Settings]],
    folder: Path,
    settings: Settings,
    out: str | os.PathLike,
    overwrite: bool,
    resume: bool,
    on_progress: Progress | None = None,
) -> Contents:
    """Compare on each task under its own settings. Any predictor or method that `settings` import joins the others."""
    patterns = {path for task, _ in tasks.values() for path in task.paths(folder).values()}
    files = sorted(file for path in patterns for file in path.parent.glob(path.name))
    identity = {"diffins version": __version__, "the suite": title, "tasks": list(tasks)} | settings.flat()
    identity["the data"] = [checksum(file.name, file) for file in files]
    with job(settings.compute), output(out, "study", overwrite, resume) as result:
        if result.begin(identity):
            return Contents(Path(out).expanduser())
        study = Comparison(Tracker(on_progress=on_progress), None, resampled_years, entrant=settings)
        contests = {name: _contest(study, name, *each, folder, result) for name, each in tasks.items()}
        for group in dict.fromkeys(name.rpartition("/")[0] for name in tasks):
            members = [contests[name] for name in tasks if name.startswith(f"{group}/")]
            contests |= {f"{group}/mean": Contest.mean_of(members)} if len(members) > 1 else {}

        reference, parts = reference_of(settings, contests[next(iter(tasks))]), []
        for name in sorted(contests, key=lambda name: name.rpartition("/")[0]):
            parts.append(contests[name].table(reference).query("method != 'none'"))
            parts[-1].insert(0, "task", name)
        usual = Settings()
        is_known = (settings.objective, settings.pricing) == (usual.objective, usual.pricing)
        rows, caveat = pd.concat(parts, ignore_index=True), " ".join(dict.fromkeys(study.caveats))
        rows["best_fall"] = rows["task"].map({name: task.best_fall for name, (task, _) in tasks.items() if is_known})
        table = Part("benchmark", f"Held-out falls in risk, and leads over {reference}", with_caveat(rows, caveat))
        page = Study(title, [table], [], {"benchmark.svg": benchmark_plot(rows, reference)}, caveat)
        return result.publish(page.files(settings), identity=identity)


def _contest(study: Comparison, name: str, task: Task, settings: Settings, folder: Path, result: Output) -> Contest:
    """Run a task and keep its figures, unless an interrupted run has done so."""
    if (kept := result.checkpoints.load(name)) is None:
        own = replace(study, caveats=[])
        rows, falls = Contest.mean_of([own.on_panel(name, *each)[0] for each in task.panels(folder, settings)])
        kept = {"methods": np.array(rows.index, str), "figures": rows[_FIGURES].to_numpy(float), "falls": falls}
        result.checkpoints.save(name, kept := kept | {"caveats": np.array(own.caveats, str)})
    study.caveats.extend(kept["caveats"].tolist())
    return Contest(pd.DataFrame(kept["figures"], kept["methods"], _FIGURES).astype({"zones": int}), kept["falls"])
