"""A fixed suite of comparisons, with one table and one figure."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .. import __version__
from .._common.tracker import Progress, Tracker
from .._data.splits import resampled_years
from .._evaluation.comparison import Contest
from .._job_settings import Settings
from .._report.study_plots import benchmark_plot
from .._runtime.job import job
from .._store.folder import Contents, Part, Study, checksum
from .benchmark_tasks import Task
from .compare import RATES, Comparison, reference_of
from .output import Output, output, with_caveat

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
