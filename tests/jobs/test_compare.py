from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, OVERRIDES, slow_cvar

import diffins
from diffins import measures
from diffins._common.tracker import QUIET
from diffins._data.panel import Panel
from diffins._data.splits import resampled_weights, resampled_years
from diffins._job_settings import Settings
from diffins._jobs.compare import at_strike_cost
from diffins._model.score import interval, resampled
from diffins._runtime import ZoneArray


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
    compare = {"methods": ["strike", "lp"], "lp_cells": 100}
    rows = diffins.compare(table, data=COLUMNS, compare=compare, evaluate={"folds": 2})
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


def test_a_leads_interval_covers_the_true_lead_and_is_narrower_than_an_unpaired_one():
    problem, random, periods = Settings(pricing="loading").problem, np.random.default_rng(0), 60

    def generated(periods):
        weather = 0.6 * random.normal(size=periods) + 0.8 * random.normal(size=(5, periods))
        loss = 0.3 + 0.08 * weather + 0.03 * random.normal(size=weather.shape)
        blurred = weather + 0.5 * random.normal(size=weather.shape)
        return loss, [np.clip(0.06 * (index - 0.3), 0, 0.15) for index in (weather, blurred)]

    def fall(loss, paid):
        net = loss + 1.2 * paid.mean(axis=1, keepdims=True) - paid
        return 1 - measures.cvar(net, 0.2).mean() / measures.cvar(loss, 0.2).mean()

    loss, payouts = generated(400_000)
    truth, covers, widths = fall(loss, payouts[0]) - fall(loss, payouts[1]), [], []
    for seed in range(100):
        loss, payouts = generated(periods)
        panel = Panel.of_arrays(loss)
        for resampling in (resampled_weights, resampled_years):
            draws = resampling(panel, 200, seed)
            one, other = (resampled(panel, ZoneArray(paid[:, None]), problem, draws).falls for paid in payouts)
            low, high = interval(one - other)
            covers.append(low < truth < high)
            widths.append((high - low) / np.hypot(np.ptp(interval(one)), np.ptp(interval(other))))
    assert truth > 0.01 and all(0.88 <= np.mean(covers[kind::2]) < 1 for kind in range(2)) and np.mean(widths) < 0.6


def test_leads_follow_from_the_payouts_that_are_kept(table, tmp_path):
    compare = {"methods": ["joint"], "reference": "percentile", "seeds": [3, 4]}
    rows = diffins.compare(table, data=COLUMNS, compare=compare, out=tmp_path / "study").set_index("method")
    kept, size = pd.read_csv(tmp_path / "study/held_out.csv"), table.groupby("zone").hectares.mean()
    kept["net"] = kept.loss + kept.premium - kept.payout
    risks = kept.groupby(["method", "seed", "zone"])[["loss", "net"]].agg(lambda each: slow_cvar(each, 0.2))
    totals = risks.mul(size, axis=0, level="zone").groupby(["method", "seed"]).sum()
    falls = (1 - totals.net / totals.loss).groupby("method").mean()
    joint = rows.loc["joint"]
    assert set(kept.seed) == {3, 4} and joint.lead == pytest.approx(falls["joint"] - falls["percentile"])
    assert joint.lead_low < joint.lead < joint.lead_high and not rows.filter(like="lead").loc["percentile"].any()
    assert joint.lead_at_equal_cost_low < joint.lead_at_equal_cost < joint.lead_at_equal_cost_high
    assert joint.lead_at_equal_cost == pytest.approx(joint.risk_reduction_at_equal_cost - falls["percentile"])


def test_panels_that_share_their_years_are_resampled_together(table):
    def widths(shift):
        panels = {"one": table, "other": {"table": table.assign(period=table.period + shift)}}
        rows = diffins.compare(panels, data=COLUMNS, compare={"methods": "percentile", "reference": "none"})
        rows = rows[rows.method == "percentile"].set_index("panel")
        return rows.lead_high - rows.lead_low

    shared, apart = widths(0), widths(100)
    assert shared["all panels"] == pytest.approx(shared["one"]) and apart["all panels"] < 0.85 * apart["one"]


def test_a_file_lists_the_panels_and_a_mistake_names_its_panel(table, cli):
    table.to_csv("a.csv", index=False)
    table.rename(columns={"loss": "damage"}).to_csv("b.csv", index=False)
    words = "compare", "panels=panels.yaml", *OVERRIDES, "compare.methods=[strike]", "evaluate.folds=2", "out=study"
    for text, said in (("", "no panels"), ("a:", "no table"), ("a: {table: a.csv}\nb: {table: b.csv}", "panel 'b'")):
        Path("panels.yaml").write_text(text)
        assert said in cli(*words).stderr
    Path("panels.yaml").write_text("a: {table: a.csv}\nb: {table: b.csv, data: {loss: damage}}")
    assert "all panels" in cli(*words).stdout and "all panels: All 24 zones" in Path("study/report.html").read_text()
