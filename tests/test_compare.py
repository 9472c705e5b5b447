import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, OVERRIDES

import diffins
from diffins._common.tracker import QUIET
from diffins._jobs.compare import at_strike_cost


@pytest.mark.slow
def test_the_table_agrees_with_a_runs_own_held_out_rows(table, cli, saved_run):
    table.to_csv("table.csv", index=False)
    result = cli("compare", "table.csv", *OVERRIDES, "out=study")
    rows = pd.read_csv("study/comparison.csv").set_index("method")
    assert (
        list(rows.index) == ["none", "strike", "baseline", "percentile", "lp", "two_stage", "joint"]
        and "max_semivariance" in result.stdout
    )
    held, metrics = saved_run.held_out, saved_run.metrics["held_out"]
    net = held.loss + held.premium - held.payout
    var = net.groupby(held.zone).agg(lambda values: np.sort(values)[-7])
    downside = (net - held.groupby("zone").loss.transform("mean")).clip(lower=0) ** 2
    expected = {
        "mean_cvar": metrics["objective"],
        "max_cvar": saved_run.contracts.held_out_risk_after.max(),
        "max_var": var.max(),
        "var_spread": var.max() - var.min(),
        "max_semivariance": downside.groupby(held.zone).mean().max(),
        "required_capital": metrics["capital"],
        "average_cost": metrics["total_cost"],
    }
    assert rows.loc["joint", list(expected)].to_dict() == pytest.approx(expected)
    assert rows.loc["none", "mean_cvar"] == pytest.approx(metrics["objective_uninsured"])


def test_a_large_panel_meets_the_lp_on_a_sample(table):
    rows = diffins.compare(table, data=COLUMNS, compare={"methods": ["strike", "lp"], "lp_cells": 100})
    assert list(zip(rows.method, rows.zones, strict=True)) == [
        ("none", 12),
        ("strike", 12),
        ("none", 3),
        ("strike", 3),
        ("lp", 3),
    ]


def test_matching_the_cost_gives_the_strike_methods_cost_as_the_budget(saved_run):
    panel, settings = saved_run._stored.panel, saved_run._stored.settings

    def cost(name):
        design = at_strike_cost(settings.replace(method={"name": name, "strikes": 0.3}), panel, settings.problem, QUIET)
        return panel.exposure @ settings.problem.pricing.price(panel, design.apply(panel.weather)[1]).premium

    assert 0.9 * cost("strike") < cost("two_stage") <= cost("strike")


@pytest.mark.slow
def test_the_kenya_experiment_leaves_out_one_year_at_a_time(data_folder, cli):
    assert cli("train", data_folder / "kenya_livestock.csv", "experiment=kenya", "method=lp", "out=run").returncode == 0
    rows = diffins.load("run").held_out
    assert len(rows) == 180 and (rows.fold == rows.period.str[:4].astype(int).rank(method="dense") - 1).all()
