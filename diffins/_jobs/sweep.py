"""Grids of settings: trained side by side, or as the many jobs of `diffins train -m`."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.errors import InputError, announce
from .._common.tracker import Progress, Tracker
from .._evaluation import fit_folds
from .._evaluation.summary import REINSURANCE, totals
from .._job_settings import Settings, idle_settings
from .._methods.learned import LearnedMethod
from .._model.score import score
from .._reading.table import Source, read_own_csv, source_name
from .._report.study_plots import idle_in_sweep, sweep_study
from .._runtime.job import job
from .._settings import Group
from .._store.folder import MANIFEST, Contents, checksum, manifest_for
from .._store.run import StoredRun
from .loading import load_problem
from .output import output, with_caveat, with_caveat_announced
from .tensorboard import logged

TRACED = (
    *("pricing.max_premium", "pricing.budget", "pricing.cost_of_capital", "pricing.capital_tail", "pricing.loading"),
    *("pricing.brokerage", "objective.tail", "optimizer.learning_rate", "seed"),
)
_FIGURES = ("objective", "risk_reduction", "mean_premium", "capital", "share_worse_off", *REINSURANCE)


def sweep(
    table: Source | None = None,
    weather: Source | None = None,
    *,
    grid: Mapping[str, Sequence[float]],
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """Train every combination of some real-valued settings, with one set of compiled programs.

    Args:
        table: The outcomes, as a DataFrame, a path or a list of paths. Without one, the built-in example is used.
        weather: A second table that holds the features, if the first does not.
        grid: The values to try, under each dotted key.
        out: A folder to write to. Without one, nothing is written.
        overwrite: Whether an earlier result in that folder may be replaced.
        **settings: As in `train`.

    Returns:
        Each combination's figures, held out and in sample. To keep one's contracts, train it.

    Example:
        >>> rows = diffins.sweep(synthetic={"zones": 12, "periods": 30}, grid={"pricing.max_premium": [0.02, 0.05]})
        >>> bool((rows.train_mean_premium <= rows["pricing.max_premium"]).all())
        True
    """
    return with_caveat_announced(sweep_with(table, weather, Settings(**settings), grid, out, overwrite))


def sweep_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    grid: Mapping[str, Sequence[float]],
    out: str | os.PathLike | None,
    overwrite: bool = False,
    on_progress: Progress | None = None,
) -> pd.DataFrame:
    _refuse_untraced(settings, grid)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    notes = list(dict.fromkeys(note for point in points for note in idle_settings([settings.at(point)])))
    assert isinstance(settings.designer, LearnedMethod)
    settings.designer.check(settings.problem)
    together = settings.designer.design_together
    with job(settings.compute), output(out, "study", overwrite) as result:
        panel, settings = load_problem(table, weather, settings, notes)
        problems = [settings.at(point).problem for point in points]
        tracker = Tracker(on_progress=on_progress)
        designs, held = fit_folds(panel, settings, problems, tracker, notes, together)
        announce(notes)
        for number, (point, problem, design) in enumerate(zip(points, problems, designs, strict=True)):
            own, figures = settings.at(point), {}
            if held:
                unseen = held[number].panel
                figures["held_out"] = totals(unseen, score(unseen, held[number].payout, problem), problem, True)
            figures["train"] = totals(panel, design.score, problem)
            point |= {f"{name}_{key}": part[key] for name, part in figures.items() for key in _FIGURES if key in part}
            with logged(own, out, str(number)) as log:
                log.curves("all periods", design.state["history"])
                log.results(own, figures)
        rows = with_caveat(pd.DataFrame(points), settings.caveat(panel))
        announce(idle_in_sweep(rows, list(grid)))
        result.publish(sweep_study(f"A sweep on {source_name(table)}", rows, list(grid), notes).files(settings))
    return rows


def _refuse_untraced(settings: Settings, grid: Mapping[str, Sequence[float]]) -> None:
    if not grid or not all(np.ndim(values) == 1 and len(values) for values in grid.values()):
        raise InputError("A sweep needs a list of values for each key, as in pricing.max_premium=0.02,0.05.")
    obstacles = [key for key in grid if key not in TRACED] + settings.problem.fits_contracts_last
    others = {
        f"method={settings.method.name}": not isinstance(settings.designer, LearnedMethod),
        "predictor.l1=auto": settings.predictor.l1 == "auto",
        "seeds under data.clusters": "seed" in grid and settings.data.clusters is not None,
        "a term sheet": settings.is_sheet,
        "several machines": settings.compute.coordinator is not None,
        "compute.stream": settings.compute.stream,
    }
    if obstacles := obstacles + [name for name, present in others.items() if present]:
        raise InputError(
            f"One compiled program cannot sweep with {obstacles[0]}; it varies only {', '.join(TRACED)}. "
            "Use diffins train -m."
        )


def sweep_files(rows: pd.DataFrame, first_job: Group) -> dict[str, bytes]:
    """What stands beside the jobs' own folders, but for the report. The manifest is last."""
    results = ("folder", "error", "caveat", *rows.filter(regex="^(held_out|train)_"))
    note = "Each job's run is in the folder of its number. The settings shown here are those of one job."
    study = sweep_study(f"A sweep of {len(rows)} jobs", rows, [key for key in rows if key not in results], [note])
    files = study.files(first_job)
    return files | {MANIFEST: manifest_for("study", {name: checksum(name, each) for name, each in files.items()})}


def opened_for_report(folder: Path) -> Contents:
    """Any result. A sweep of format 1 or 2 has only its table, which is enough."""
    if (folder / MANIFEST).exists() or not ((folder / "sweep.csv").exists() and (folder / "multirun.yaml").exists()):
        return Contents(folder).verified()
    rows = read_own_csv((folder / "sweep.csv").read_bytes())
    best = StoredRun(Contents(folder / str(int(rows["folder"].iloc[0])), kind="run"))
    return Contents(sweep_files(rows, best.settings))
