"""Grids of settings: trained side by side, or as the many jobs of `diffins train -m`."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.errors import InputError, announce
from .._common.options import unknown_key
from .._common.tracker import Progress, Tracker
from .._data.panel import Panel
from .._evaluation.comparison import Standing, are_other_periods, ranked, standing
from .._evaluation.held_out import HeldOut, fit_folds, loss_ratio
from .._evaluation.summary import REINSURANCE, totals
from .._job_settings import Settings, idle_settings
from .._model import Design, Problem
from .._model.score import score
from .._reading.table import Source, read_own_csv, source_name
from .._report import render
from .._report.study_plots import idle_in_sweep, sweep_study
from .._runtime.job import job, use_default_cache
from .._settings import Group
from .._store.folder import MANIFEST, REPORT, Contents, checksum, json_bytes, manifest_for, write_whole
from . import train
from .loading import load_problem
from .output import logged, output, with_caveat, with_caveat_announced
from .run import stored

_STANDING = "standing.json"
_FIGURES = ("objective", "risk_reduction", "mean_premium", "loss_ratio", "capital", "share_worse_off", *REINSURANCE)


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
        Each combination's figures, held out and in sample, with its rank and its lead over the best.
        To keep one's contracts, train it.

    Example:
        >>> rows = diffins.sweep(synthetic={"zones": 12, "periods": 30}, grid={"pricing.max_premium": [0.02, 0.05]})
        >>> bool((rows.train_mean_premium <= rows["pricing.max_premium"]).all())
        True
    """
    return with_caveat_announced(sweep_with(table, weather, Settings(**settings), grid, out, overwrite)[0])


def sweep_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    grid: Mapping[str, Sequence[float]],
    out: str | os.PathLike | None,
    overwrite: bool = False,
    on_progress: Progress | None = None,
) -> tuple[pd.DataFrame, str]:
    """Give the rows in the grid's order, and what they are ranked by."""
    if not grid or not all(np.ndim(values) == 1 and len(values) for values in grid.values()):
        raise InputError("A sweep needs a list of values for each key, as in pricing.max_premium=0.02,0.05.")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    _refuse_other_programs(settings, grid)
    notes = list(dict.fromkeys(note for point in points for note in idle_settings([settings.at(point)])))
    settings = settings.as_the_method_requires(notes)
    for point in points:
        settings.designer.check(settings.at(point).problem)
    # Jobs share their panel and folds, unless they differ in more than their `Problem`.
    batches: dict[tuple, list[int]] = {}
    for number, own in enumerate(map(settings.at, points)):
        reading = [value for key, value in points[number].items() if key.startswith(("data.", "method."))]
        batches.setdefault((*reading, own.data.clusters and own.seed), []).append(number)
    figures, standings = {}, {}
    with job(settings.compute), output(out, "study", overwrite) as result:
        for numbers in batches.values():
            panel, loaded = load_problem(table, weather, settings.at(points[numbers[0]]), notes)
            jobs, tracker = [loaded.at(points[number]) for number in numbers], Tracker(on_progress=on_progress)
            problems = [own.problem for own in jobs]
            designs, held = fit_folds(panel, loaded, problems, tracker, notes, loaded.designer.design_together)
            for number, own, design, unseen in itertools.zip_longest(numbers, jobs, designs, held):
                parts = _totals(panel, own.problem, design, unseen)
                if unseen:
                    parts["held_out"] |= loss_ratio(unseen, own)
                figures[number] = points[number] | _columns(parts)
                standings[number] = standing(unseen, own, settings, are_other_periods(list(grid)))
                with logged(own, out, str(number)) as log:
                    log.curves("all periods", design.state.get("history", np.zeros((0, 3))))
                    log.results(own, parts)
        announce(notes := list(dict.fromkeys(notes)))
        rows, heading = ranked(pd.DataFrame([figures[number] for number in range(len(points))]), standings)
        rows = with_caveat(rows, loaded.caveat(panel))
        announce(idle_in_sweep(rows, list(grid)))
        study = sweep_study(f"A sweep on {source_name(table)}", rows, list(grid), [heading, *notes])
        result.publish(study.files(loaded.at({key: settings.flat()[key] for key in grid})))
    return rows, heading


def _totals(panel: Panel, problem: Problem, design: Design, held: HeldOut | None) -> dict[str, Any]:
    parts = {"held_out": totals(held.panel, score(held.panel, held.payout, problem), problem, True)} if held else {}
    in_sample = design.score or score(panel, design.apply(panel.weather)[1], problem)
    return parts | {"train": totals(panel, in_sample, problem)}


def _columns(metrics: dict[str, Any]) -> dict[str, Any]:
    parts = {name: metrics.get(name) or {} for name in ("held_out", "train")}
    return {f"{name}_{key}": part[key] for name, part in parts.items() for key in _FIGURES if key in part}


def _refuse_other_programs(settings: Settings, grid: Mapping[str, Sequence[float]]) -> None:
    for key in grid.keys() - settings.flat().keys():
        raise InputError(f"{unknown_key(key, list(settings.flat()))} For a choice or a table, use train -m.")
    for key, values in grid.items():
        if key != "seed" and not any(isinstance(settings.at({key: x}).flat()[key], float) for x in values):
            raise InputError(f"diffins sweep varies real numbers and the seed, which {key} is not. Use train -m.")
    if settings.compute.coordinator or settings.compute.stream:
        raise InputError("diffins sweep keeps the panel on one machine's devices. Use diffins train -m.")


def trained_in_a_sweep(
    settings: Settings, table: Any, weather: Any, first: Settings, folder: Path, overwrite: bool, resume: bool
) -> float:
    """Train one job of `train -m`, and give its held-out objective. Its run also has its standing among the others."""
    use_default_cache()
    if settings.tensorboard:  # jobs are named by number, which every sweep's are
        settings = settings.replace(tensorboard=str(Path(settings.tensorboard, folder.parent.name)))

    def standing_file(held: HeldOut | None) -> dict[str, bytes]:
        # Both pairings are kept, since a resumed sweep may vary other keys.
        return {_STANDING: json_bytes([standing(held, settings, first, by_year) for by_year in (False, True)])}

    run = train.train_with(table, weather, settings, folder, overwrite, resume, further_files=standing_file)
    objective = (run.json("metrics.json")["held_out"] or {}).get("objective") if run else None
    return math.inf if objective is None else objective


def ranked_runs(out: Path, jobs: list[dict[str, Any]], keys: list[str], first: Group) -> tuple[pd.DataFrame, str]:
    """Write a sweep's table and report beside its runs. Each job has its `folder`, its swept `keys` and any `error`."""
    standings: dict[int, Standing] = {}
    for number, row in enumerate(jobs):
        if not row["error"]:
            run = Contents((out / row["folder"]).resolve())
            metrics = run.json("metrics.json")
            row |= _columns(metrics) | {"caveat": metrics.get("caveat")}
            standings |= {number: run.json(_STANDING)[are_other_periods(keys)]} if _STANDING in run.names else {}
    rows, heading = ranked(pd.DataFrame(jobs).dropna(axis="columns", how="all"), standings)
    files = _sweep_files(rows := rows.sort_values("rank", kind="stable"), keys, first, [heading])
    for name, content in ({REPORT: render(Contents(files))} | files).items():
        write_whole(out / name, content)
    announce(idle_in_sweep(rows, keys))
    return rows, heading


def _sweep_files(rows: pd.DataFrame, keys: list[str], first_job: Group, notes: list[str]) -> dict[str, bytes]:
    """What stands beside the jobs' own folders, but for the report. The manifest is last."""
    note = "Each job's run is in its own folder. The settings shown here are those of one job."
    files = sweep_study(f"A sweep of {len(rows)} jobs", rows, keys, [*notes, note]).files(first_job)
    return files | {MANIFEST: manifest_for("study", {name: checksum(name, each) for name, each in files.items()})}


def opened_for_report(folder: Path) -> Contents:
    """Any result. A sweep of format 1 or 2 has only its table, which is enough."""
    if (folder / MANIFEST).exists() or not ((folder / "sweep.csv").exists() and (folder / "multirun.yaml").exists()):
        return Contents(folder).verified()
    rows = read_own_csv((folder / "sweep.csv").read_bytes())
    best = stored(folder / str(int(rows["folder"].iloc[0])))
    keys = list(rows.filter(regex="^(?!folder|error|caveat|held_out_|train_|rank|lead|common_)"))
    return Contents(_sweep_files(rows, keys, best.settings, []))
