"""What each kind of report shows: that of a run, of a comparison and of a study."""

import base64
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._model import Contracts
from .._reading.quantities import quantities_in_words
from .._reading.table import read_own_csv
from .._store.codec import quantities_of, read_settings
from .._store.earlier_formats import OUTDATED_CAPITAL
from .._store.folder import Contents
from .._store.run import Cells, StoredRun
from . import run_plots
from .drawing import drawn
from .figures import svg
from .verdict import (
    answers,
    changes_in_words,
    in_money,
    joint_training_sentences,
    loss_band,
    utility_sentence,
    verdict,
    whom_it_is_for,
)

_CURVES, _MOST_ROWS = 6, 3_000
_MOST_ZONES, _MOST_POINTS, _POINTS_IN_A_ZONE = 15_000, 400_000, 300


def run_page(contents: Contents) -> dict[str, Any]:
    run = StoredRun(contents)
    panel, table, settings = run.as_trained, run.table("contracts.csv"), run.settings
    seen, held = run.training_cells, run.held_out_cells
    contracts, metrics = run.contracts, run.metrics
    prefix = "held_out_" if held else ""
    before, after, premium = (table[prefix + name].to_numpy(float) for name in ("risk_before", "risk_after", "premium"))
    fall = np.divide(before - after, np.abs(before), out=0 * before, where=before != 0)
    ranked = np.argsort(-np.nan_to_num(fall), kind="stable")
    ranked = ranked[panel.known[ranked]]
    examples = ranked[np.unique(np.linspace(0, len(ranked) - 1, _CURVES).round().astype(int))]
    history = contents.arrays("state.npz").get("history")
    figures = contents.arrays("index.npz", without=("predicted",))
    objective, has_networks, plots = settings.problem.objective, "season_response" in figures, dict[str, Any]()
    plots["returns"] = run_plots.return_periods(figures) if "observed_payouts" in figures else None
    plots["response"] = run_plots.response(panel.layout, figures) if panel.layout and has_networks else None
    common: dict[str, Any] = {"settings": settings, "caveat": run.caveat, "changes_in_words": changes_in_words}
    common |= {"verdict": verdict(metrics, objective), "answers": answers(metrics, objective)}
    common |= {"in_money": partial(in_money, metrics=metrics)}
    common |= {"columns": quantities_in_words(quantities_of(run.labels))}
    if metrics["train"]["objective"] is None:
        terms = ["burn_cost"] if settings.is_sheet else ["trigger", "exit"]
        zones = table_for_page(table[["zone", *terms, "cap", "premium", "payout_frequency"]])
        plots["periods"] = run_plots.by_period(panel, seen._replace(loss=np.nan * seen.loss), premium)
        return common | {"template": "untested.html", "plots": drawn(plots), "zones": zones}

    plots["curves"] = run_plots.curves(seen, contracts, examples, panel.zones, fall)
    plots["net"] = run_plots.net_loss(panel, held or seen, premium, before, after)
    plots["periods"] = run_plots.by_period(panel, held or seen, premium)
    plots["back_test"] = run_plots.back_test(run.table("back_test.csv")) if "back_test.csv" in contents.names else None
    plots["calendar"] = panel.layout and run_plots.calendar(panel.layout, metrics)
    plots["map"] = run_plots.places(panel, fall, table["payout_frequency"].to_numpy())
    plots["sites"] = run_plots.sites(panel, run.table("sites.csv"), metrics) if "sites.csv" in contents.names else None
    plots["trend"] = run_plots.yields(panel, examples[len(examples) // 2]) if panel.yields else None
    plots["training"] = None if history is None else run_plots.training(history)
    # The networks read the series and not the features, so shuffling those would show only the ridge.
    names = run.labels.get("index_features", panel.feature_names)
    plots["drivers"] = run_plots.drivers(names, figures) if "importance" in figures and not has_networks else None
    return common | {
        "outdated_capital": OUTDATED_CAPITAL if run.has_outdated_capital else None,
        "measure": objective.label,
        "utility": utility_sentence(metrics["held_out"], objective) if held else "",
        "loss_band": loss_band,
        "whom": whom_it_is_for(metrics),
        "joint_training": joint_training_sentences(metrics["method"]),
        "plots": drawn(plots),
        "zones": zone_table(table, contracts, seen, premium, fall),
    }


def zone_table(
    table: pd.DataFrame, contracts: Contracts, cells: Cells, premium: np.ndarray, fall: np.ndarray
) -> dict[str, Any]:
    """Pack the searchable table as one list for each column. Beyond the limit, it has the zones of most exposure."""
    zones = np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:_MOST_ZONES])
    table = table.iloc[zones]
    counted, loss, predicted = (
        x[zones].reshape(len(zones), -1) for x in (cells.weight > 0, cells.loss, cells.predicted)
    )
    counted[~counted.any(axis=1), 0] = True

    def extent(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values.min(axis=1, where=counted, initial=np.inf), values.max(axis=1, where=counted, initial=-np.inf)

    (left, right), (least, most) = extent(predicted), extent(loss)
    corners, payouts = run_plots.outline(contracts.take(zones), left, right)
    bottom, top = np.minimum(least, 0), np.maximum(most, payouts[:, -1])
    room, counts = min(_MOST_POINTS // len(zones), _POINTS_IN_A_ZONE), counted.sum(axis=1, keepdims=True)
    points = np.minimum(counts, room)
    ranks = np.arange(points.max()) * ((counts - 1) / np.maximum(points - 1, 1))
    # Where a zone has more points than room, an even sample is drawn, from its smallest loss to its largest.
    by_loss = np.argsort(np.where(counted, loss, np.inf), axis=1)
    shown = np.take_along_axis(by_loss, np.minimum(ranks.round(), counts - 1).astype(int), axis=1)
    x = _byte(np.hstack([corners, np.take_along_axis(predicted, shown, axis=1)]), left, right)
    y = _byte(np.hstack([payouts, np.take_along_axis(loss, shown, axis=1)]), bottom, top)
    pairs = zip(np.stack([x, y], axis=-1), corners.shape[1] + points[:, 0], strict=True)
    drawings = [base64.b64encode(row[:length].tobytes()).decode() for row, length in pairs]

    numbers = {"premium": premium[zones], "fall": fall[zones], "largest": payouts[:, -1]}
    numbers |= {"left": left, "right": right, "bottom": bottom, "top": top}
    named = {"trigger": "trigger", "exit": "exit", "cap": "cap", "frequency": "payout_frequency", "quoted": "premium"}
    named |= {"low": "held_out_risk_reduction_low", "high": "held_out_risk_reduction_high"}
    numbers |= {key: table[name].to_numpy(float) for key, name in named.items() if name in table}
    columns: dict[str, list] = {
        key: [float(f"{value:.3g}") if math.isfinite(value) else None for value in values.tolist()]
        for key, values in numbers.items()
    }
    verdict = table["held_out_verdict"].fillna("").tolist() if "held_out_verdict" in table else [""] * len(zones)
    verdict = np.where(table.get("untested", False), "untested", verdict).tolist()
    return {
        "columns": columns | {"zone": table["zone"].tolist(), "verdict": verdict, "drawing": drawings},
        "corners": corners.shape[1],
        "thinned": bool(counted.sum(axis=1).max() > room),
    }


def _byte(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.round(255 * (values - low[:, None]) / np.where(high > low, high - low, 1.0)[:, None]).astype(np.uint8)


def comparison_page(contents: Contents) -> dict[str, Any]:
    table = read_own_csv(contents.read("comparison.csv"))
    rounds = [rows for _, rows in table.groupby((table["method"] == "none").cumsum())]
    return {
        "measure": read_settings(contents, {}).problem.objective.label,
        "rounds": [{"rows": rows.to_dict("records"), "plot": svg(run_plots.methods(rows))} for rows in rounds],
    }


def study_page(contents: Contents) -> dict[str, Any]:
    tables = [
        table_for_page(read_own_csv(contents.read(name))) | {"name": name, "caption": caption}
        for name, caption in contents.json("metrics.json")["tables"].items()
    ]
    plots = {name.removesuffix(".svg"): contents.read(name) for name in contents.names if name.endswith(".svg")}
    return {"tables": tables, "plots": plots}


def table_for_page(rows: pd.DataFrame) -> dict[str, Any]:
    """A column named `x_error` is shown as `±` beside `x`."""
    rows = rows.drop(columns="caveat", errors="ignore")  # it heads the page
    columns = [name for name in rows if not (name.endswith("_error") and name.removesuffix("_error") in rows)]
    return {"columns": columns, "rows": rows.head(_MOST_ROWS).to_dict("records"), "size": len(rows)}
