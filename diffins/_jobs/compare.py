"""All methods on the same held-out folds."""

import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from .. import _methods, measures
from .._common.errors import InputError, announce
from .._data.loading import load_panel, settings_from
from .._data.panel import Panel
from .._data.table import Source, csv_text, source_name
from .._evaluation import hold_out
from .._evaluation.quality import intervals
from .._model.design import Design
from .._model.score import price, score
from .._runtime import devices
from .._runtime.tracker import Progress, Tracker
from .._settings import Problem, Settings, idle_settings
from .._store import codec
from .._store.folder import MANIFEST, json_bytes, manifest_for
from .._store.workspace import claim

_DOUBT = ("risk_reduction_low", "risk_reduction_high", "zones_helped", "zones_harmed")


def compare(
    table: Source | None = None,
    weather: Source | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> pd.DataFrame:
    """One row of held-out figures for no insurance and for each method. The arguments are those of `train`."""
    return compare_with(table, weather, settings_from(settings), out, overwrite)


def compare_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    out: str | os.PathLike | None,
    overwrite: bool = False,
    on_progress: Progress | None = None,
) -> pd.DataFrame:
    notes: list[str] = []
    devices.start(settings.compute)
    with (
        nullcontext()
        if out is None or not devices.is_first_host()
        else claim(out, overwrite, kind="comparison") as workspace
    ):
        panel, settings = load_panel(table, weather, settings, notes)
        methods = list(dict.fromkeys(settings.compare.methods))
        if "lp" in methods and (clashes := settings._beyond_the_lp):
            methods.remove("lp")
            notes.append(f"The LP is left out, as it cannot express {', '.join(clashes)}.")
        if settings.contract.pieces > 1 and "strike" in methods:
            methods.remove("strike")
            notes.append("The strike method is left out, as it makes single ramps.")
        if not methods:
            raise InputError(f"No method is left to compare. {notes[-1]} Add one to compare.methods.")
        notes += idle_settings([settings.replace(method=settings.method.replace(name=name)) for name in methods])
        if settings.compare.match_cost:
            notes.append("Under compare.match_cost no premium is capped: the strike method's cost is the one limit.")
        sample = panel.sample_zones(settings.compare.lp_cells, settings.seed) if "lp" in methods else panel
        rounds = [(panel, settings, methods)]
        if len(sample.zones) < len(panel.zones):
            share = float(sample.exposure.sum() / panel.exposure.sum())
            on_sample = settings.for_share(share).replace(data=settings.data.replace(clusters=None))
            rounds = [(panel, settings, [name for name in methods if name != "lp"]), (sample, on_sample, methods)]
            notes.append(
                f"The LP is slow beyond compare.lp_cells={settings.compare.lp_cells} observations, so it meets the "
                f"other methods on a sample of {len(sample.zones):,} zones."
            )
        announce(notes)
        told = len(notes)
        rows = [row for one_round in rounds for row in _rows(*one_round, Tracker(on_progress=on_progress), notes)]
        notes = list(dict.fromkeys(notes))
        announce(notes[told:])
        result = pd.DataFrame(rows)
        if workspace:
            files = {
                "comparison.csv": csv_text(result).encode(),
                "metrics.json": json_bytes({"methods": rows, "lp_zones": sample.zones, "notes": notes}),
                "config.yaml": codec.settings_bytes(settings),
            }
            files[MANIFEST] = manifest_for("comparison", files, table=source_name(table))
            workspace.publish(files)
    return result


def _rows(panel: Panel, settings: Settings, methods: Sequence[str], tracker: Tracker, notes: list[str]) -> list[dict]:
    rows: list[dict] = []
    designer = at_strike_cost if settings.compare.match_cost else _methods.design
    for name in methods:
        started = time.perf_counter()
        own = settings.replace(method=settings.method.replace(name=name))
        held = hold_out(panel, own, tracker.within(name), notes, designer)
        if held is None:
            raise InputError("A comparison needs held-out periods. Give evaluate.folds=2 or more, and two periods.")
        if not rows:
            nothing = dict.fromkeys(_DOUBT, 0)
            rows.append({"method": "none", **figures(held.panel, 0 * held.payout, settings), **nothing, "seconds": 0.0})
        seconds = time.perf_counter() - started
        _, doubt = intervals(held.panel, held.payout, score(held.panel, held.payout, settings), settings, tracker)
        row = figures(held.panel, held.payout, settings) | {key: doubt[key] for key in _DOUBT}
        rows.append({"method": name, **row, "seconds": seconds})
    return rows


def at_strike_cost(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    """The strike method with no premium limit, or another method given what that costs as its budget."""
    unlimited = problem.pricing.replace(max_premium=None, budget=None)
    status_quo = _methods.design(
        panel, problem.replace(method=problem.method.replace(name="strike"), pricing=unlimited)
    )
    if problem.method.name == "strike":
        return status_quo
    cost = panel.exposure @ price(panel, status_quo.apply(panel.features, panel.site)[1], unlimited).premium
    return _methods.design(panel, problem.replace(pricing=unlimited.replace(budget=float(cost))), tracker)


def figures(panel: Panel, payouts: np.ndarray, problem: Problem) -> dict[str, float]:
    """The comparison's columns. Capital and cost are in the units of exposure, and the rest are rates."""
    result, known = score(panel, payouts, problem), panel.known
    net = panel.loss + result.price.premium[:, None, None] - payouts
    values, weights = panel.samples(net)
    cvar, var = (f(values, problem.objective.tail, weights) for f in (measures.cvar, measures.value_at_risk))
    semivariance = panel.zone_mean(np.maximum(net - panel.zone_mean(panel.loss)[:, None, None], 0.0) ** 2)
    return {
        "zones": int(known.sum()),
        "risk_reduction": result.risk_reduction,
        "mean_cvar": float(panel.exposure_share @ cvar),
        "max_cvar": float(cvar[known].max()),
        "max_var": float(var[known].max()),
        "var_spread": float(np.ptp(var[known])),
        "max_semivariance": float(semivariance.max()),
        "required_capital": result.price.capital_rate * float(panel.exposure.sum()),
        "average_cost": float(panel.exposure @ result.price.premium),
        "mean_premium": float(panel.exposure_share @ result.price.premium),
        "share_worse_off": float(result.worse_off[known].mean()),
    }
