"""All methods on the same held-out folds."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from .._common.arrays import ratio
from .._common.errors import InputError, announce
from .._common.tracker import Callback, Progress, Tracker
from .._data.device_panel import scaled
from .._data.panel import Panel
from .._data.splits import sample_of
from .._evaluation import fit_and_hold_out
from .._evaluation.comparison import figures, with_equal_cost
from .._evaluation.intervals import intervals
from .._job_settings import Settings, idle_settings
from .._methods.baselines import Strike
from .._model import Design, Problem
from .._model.score import score
from .._reading.table import Source, csv_bytes, source_name
from .._runtime.job import job
from .._store.folder import json_bytes
from .loading import identity_of, load_problem, on_every_host, refuse_unless_hosts_agree
from .output import output, with_caveat, with_caveat_announced
from .sheets import on_basis
from .tensorboard import logged

_DOUBT = ("risk_reduction_low", "risk_reduction_high", "zones_helped", "zones_harmed")


def compare(
    table: Source | None = None,
    weather: Source | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Score several methods on the same held-out periods.

    Args:
        table: The outcomes, as a DataFrame, a path or a list of paths. Without one, the built-in example is used.
        weather: A second table that holds the features, if the first does not.
        out: A folder to write to. Without one, nothing is written.
        overwrite: Whether an earlier result in that folder may be replaced.
        callback: It is called with a `TrainingStep` after every step.
        **settings: As in `train`. `compare.methods` names the methods.

    Returns:
        One row of figures for no insurance, and one for each method.

    Example:
        >>> rows = diffins.compare(synthetic={"zones": 12, "periods": 30}, compare={"methods": ["two_stage", "joint"]})
        >>> list(rows.method)
        ['none', 'two_stage', 'joint']
    """
    return with_caveat_announced(compare_with(table, weather, on_basis(settings), out, overwrite, callback=callback))


def compare_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    out: str | os.PathLike | None,
    overwrite: bool = False,
    on_progress: Progress | None = None,
    callback: Callback | None = None,
) -> pd.DataFrame:
    notes: list[str] = []
    with job(settings.compute) as hosts, output(out, "comparison", overwrite) as result:
        panel, settings = load_problem(table, weather, settings, notes)
        if hosts.count > 1:
            refuse_unless_hosts_agree(hosts, identity_of(panel, settings), settings.compute)
        methods = _able_methods(settings, notes)
        notes += idle_settings([settings.with_method(name) for name in methods])
        if settings.compare.match_cost:
            notes.append("Under compare.match_cost no premium is capped: the strike method's cost is the one limit.")

        slow = [name for name in methods if settings.with_method(name).designer.slow]
        sample = sample_of(panel, settings.compare.lp_cells, settings.seed) if slow else panel
        rounds = {"": (panel, settings, methods)}
        if len(sample.zones) < len(panel.zones):
            share = sample.total_exposure / panel.total_exposure
            on_sample = settings.at(
                {"pricing.budget": settings.problem.for_share(share).pricing.budget, "data.clusters": None}
            )
            quick = [name for name in methods if name not in slow]
            rounds = {"": (panel, settings, quick), "sample": (sample, on_sample, methods)}
            notes.append(
                f"{settings.with_method(slow[0]).designer.label} is slow beyond compare.lp_cells="
                f"{settings.compare.lp_cells} observations, so it meets the other methods on a sample of "
                f"{len(sample.zones):,} zones."
            )
        announce(notes)
        told, tracker = len(notes), Tracker(on_progress=on_progress, callback=on_every_host(callback))
        rows = [row for label, parts in rounds.items() for row in _rows(*parts, tracker, notes, out, label)]
        notes = list(dict.fromkeys(notes))
        announce(notes[told:])

        comparison = with_caveat(pd.DataFrame(rows), caveat := settings.caveat(panel))
        files = {
            "comparison.csv": csv_bytes(comparison),
            "metrics.json": json_bytes({"caveat": caveat, "methods": rows, "lp_zones": sample.zones, "notes": notes}),
            "config.yaml": settings.to_yaml().encode(),
        }
        result.publish(files, table=source_name(table))
    return comparison


def _able_methods(settings: Settings, notes: list[str]) -> list[str]:
    able = []
    for name in settings.compared_methods:
        method = settings.with_method(name).designer
        if clashes := method.clashes(settings.at(method.requirements()).problem):
            notes.append(f"{method.label} is left out, as it cannot express {', '.join(clashes)}.")
        else:
            able.append(name)
    if not able:
        raise InputError(f"No method is left to compare. {notes[-1]} Add one to compare.methods.")
    return able


def _rows(
    panel: Panel,
    settings: Settings,
    methods: Sequence[str],
    tracker: Tracker,
    notes: list[str],
    out: str | os.PathLike | None,
    label: str,
) -> list[dict]:
    rows: list[dict] = []
    results = []
    for name in methods:
        started, own = time.perf_counter(), settings.with_method(name).as_the_method_requires([])
        with logged(own, out, f"{label} {name}".strip()) as log:
            designer = partial(at_strike_cost, own) if settings.compare.match_cost else None
            _, held = fit_and_hold_out(
                panel if own.data.extra_weather else panel.without_extra_weather(),
                own,
                replace(tracker.within(name), on_curves=log.curves),
                notes,
                designer,
                and_all_periods=False,
            )
            if held is None:
                raise InputError("A comparison needs held-out periods. Give evaluate.folds=2 or more, and two periods.")
            seconds = time.perf_counter() - started
            _, doubt = intervals(held.panel, held.payout, score(held.panel, held.payout, own.problem), own, tracker)
            row = figures(held.panel, held.payout, own.problem) | {key: doubt[key] for key in _DOUBT}
            quoted = held.panel.weighted(held.panel.summary(held.quoted).mean)
            row["cost_over_quoted"] = float(ratio(row["mean_premium"], quoted))
            log.results(own, {"held_out": row})
        if not rows:
            nothing = dict.fromkeys(_DOUBT, 0)
            rows.append(
                {
                    "method": "none",
                    **figures(held.panel, scaled(held.payout, units=0.0), settings.problem),
                    **nothing,
                    "cost_over_quoted": 0.0,
                    "seconds": 0.0,
                }
            )
        shown = name if own.method.target_path is None else own.method.target_path.rpartition(".")[2]
        rows.append({"method": shown, **row, "seconds": seconds})
        results.append(held)
    return with_equal_cost(rows, results, settings.problem)


def at_strike_cost(settings: Settings, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    """Design by the strike method with no premium limit, or by another with what that costs as its budget."""
    unlimited = problem.changed(pricing={"max_premium": None, "budget": None})
    status_quo = settings.with_method("strike").designer.design(panel, unlimited)
    if isinstance(settings.designer, Strike):
        return status_quo
    premium = unlimited.pricer.price(panel, status_quo.apply(panel.weather)[1]).premium
    budget = float(panel.total_exposure * panel.weighted(premium))
    return settings.designer.design(panel, unlimited.changed(pricing={"budget": budget}), tracker)
