"""The page of a run."""

from functools import partial
from typing import Any

import numpy as np

from .._reading.quantities import quantities_in_words
from .._store.codec import quantities_of
from .._store.earlier_formats import OUTDATED_CAPITAL
from .._store.folder import Contents
from .._store.run import StoredRun
from . import run_plots
from .answers import answers, in_money, verdict
from .drawing import drawn
from .run_plots import calendar_plot, response_plot
from .table_pages import table_for_page
from .verdict import changes_in_words, joint_training_sentences, loss_band, utility_sentence, whom_it_is_for
from .zone_table import zone_table

_CURVES = 6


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
    drivers = {name: figures[name] for name in ("importance", "shown", "shifts", "response") if name in figures}
    has_networks = "season_response" in figures
    plots: dict[str, Any] = {
        "returns": run_plots.return_periods(figures) if "observed_payouts" in figures else None,
        "response": response_plot(panel.layout, figures["season_response"], figures["season_parts"])
        if panel.layout and has_networks
        else None,
    }
    objective = settings.problem.objective
    common: dict[str, Any] = {"settings": settings, "caveat": run.caveat, "changes_in_words": changes_in_words}
    common |= {"verdict": verdict(metrics, objective), "answers": answers(metrics, objective)}
    common |= {
        "in_money": partial(in_money, metrics=metrics),
        "columns": quantities_in_words(quantities_of(run.labels)),
    }
    if metrics["train"]["objective"] is None:
        shown = [
            "zone",
            *(["burn_cost"] if settings.is_sheet else ["trigger", "exit"]),
            "cap",
            "premium",
            "payout_frequency",
        ]
        plots["periods"] = run_plots.by_period(panel, seen._replace(loss=np.nan * seen.loss), premium)
        return common | {
            "template": "untested.html",
            "plots": drawn(plots),
            "zones": table_for_page(table[shown]),
        }
    plots |= {
        "back_test": run_plots.back_test(run.table("back_test.csv")) if "back_test.csv" in contents.names else None,
        "calendar": panel.layout
        and calendar_plot(panel.layout, metrics["method"].get("covers", []), metrics.get("covers_by_fold", [])),
        "curves": run_plots.curves(seen, contracts, examples, panel.zones, fall),
        "net": run_plots.net_loss(panel, held or seen, premium, before, after),
        "periods": run_plots.by_period(panel, held or seen, premium),
        "map": None
        if panel.coordinates is None
        else run_plots.places(panel, fall, table["payout_frequency"].to_numpy()),
        "sites": run_plots.sites(panel, run.table("sites.csv"), metrics) if "sites.csv" in contents.names else None,
        "trend": run_plots.yields(panel, examples) if panel.yields else None,
        # The networks read the series and not the features, so shuffling those would show only the ridge.
        "drivers": None
        if has_networks or not drivers
        else run_plots.drivers(run.labels.get("index_features", panel.feature_names), **drivers),
        "training": None if history is None else run_plots.training(history),
    }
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
