import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, given_table, slow_cvar, slow_score, small_table
from scipy.optimize import brentq

import diffins

EXPOSURE = small_table().groupby("zone").hectares.mean()


def over_zones(rows, values, figure):
    return np.average(values.groupby(rows.zone).agg(lambda own: figure(own.to_numpy())), weights=EXPOSURE)


def test_the_figures_beside_the_headline_recompute(saved_run):
    rows, held = saved_run.held_out, saved_run.metrics["held_out"]

    def fall(premium, tail):
        before, after = (
            over_zones(rows, x, lambda net: slow_cvar(net, tail))
            for x in (rows.loss, rows.loss + premium - rows.payout)
        )
        return 1 - after / before

    assert held["risk_reduction_at_tail_0.05"] == pytest.approx(fall(rows.premium, 0.05))
    assert held["risk_reduction_at_quote"] == pytest.approx(fall(rows.quoted_premium, 0.2))
    weight = rows.zone.map(EXPOSURE)
    assert held["payouts_over_premium"] == pytest.approx(weight @ rows.payout / (weight @ rows.premium))
    departure = rows.predicted_loss - rows.groupby("zone").predicted_loss.transform("mean")
    assert held["calibration_slope"] == pytest.approx(np.polyfit(departure, rows.loss, 1, w=np.sqrt(weight))[0])
    for band in held["payout_by_loss"]:
        inside = rows.loss.between(band["above"], band["up_to"] or np.inf, inclusive="right")
        assert band["mean_payout"] == pytest.approx(np.average(rows.payout[inside], weights=weight[inside]))
    assert sum(band["chance"] for band in held["payout_by_loss"]) == pytest.approx(1)


def test_the_utility_verdict_and_the_subsidy_that_breaks_even(saved_run):
    rows, held = saved_run.held_out, saved_run.metrics["held_out"]

    def gain(payout, premium):
        before, after = (
            over_zones(rows, x, lambda net: 1 / np.mean(1 / (1.5 - net)))
            for x in (rows.loss, rows.loss + premium - payout)
        )
        return after - before

    assert held["utility_verdict"] == "worse off" and gain(rows.payout, rows.premium) < 0
    assert gain(rows.payout, (1 - held["break_even_subsidy"]) * rows.premium) == pytest.approx(0, abs=1e-9)

    def perfect(own):
        deductible = brentq(lambda d: np.maximum(own.loss - d, 0).mean() - own.payout.mean(), -1, 1)
        return np.maximum(own.loss - deductible, 0)

    best, fair = (
        pd.concat(perfect(own) for _, own in rows.groupby("zone")),
        rows.groupby("zone").payout.transform("mean"),
    )
    assert held["utility_relative_benefit_at_fair_price"] == pytest.approx(gain(rows.payout, fair) / gain(best, fair))
    possible, gained = gain(best, rows.premium), gain(rows.payout, rows.premium)
    assert held["utility_relative_benefit"] == (
        pytest.approx(gained / possible) if possible > abs(gained) / 3 else None
    )


def test_console_and_report_say_that_utility_falls(cli, saved_run):
    result = cli(
        "train", "--config", saved_run.folder / "config.yaml", "synthetic.zones=12", "synthetic.periods=30", "out=run"
    )
    held = diffins.load("run").metrics["held_out"]
    report = (diffins.load("run").folder / "report.html").read_text()
    for text in (result.stdout, report):
        assert "WORSE off" in text and f"{held['break_even_subsidy']:.0%} of the premium is subsidised" in text
    keys = ("risk_reduction_at_tail_0.05", "risk_reduction_at_quote", "payouts_over_premium", "payout_frequency")
    assert all(f"{held[key]:.1%}" in report for key in keys) and "mean payout" in report


def test_a_comparison_has_each_methods_fall_at_the_cheapest_ones_cost(table, saved_run):
    rows = diffins.compare(table, data=COLUMNS, compare={"methods": ["strike", "joint"]}).set_index("method")
    assert rows.equal_cost["joint"] == rows.mean_premium["strike"] < rows.mean_premium["joint"]
    assert rows.risk_reduction_at_equal_cost["strike"] == pytest.approx(rows.risk_reduction["strike"])
    fewer = saved_run.held_out.assign(
        payout=lambda held: held.payout * rows.equal_cost["joint"] / rows.mean_premium["joint"]
    )
    scored = slow_score(fewer, EXPOSURE)[0].apply(np.average, weights=EXPOSURE)
    assert scored.premium == pytest.approx(rows.equal_cost["joint"])
    assert rows.risk_reduction_at_equal_cost["joint"] == pytest.approx(1 - scored.risk_after / scored.risk_before)


def test_a_farmer_who_gains_needs_no_subsidy():
    objective, pricing = {"risk_aversion": 10}, {"name": "loading", "loading": 1.05}
    held = diffins.train(given_table(), predictor="given", objective=objective, pricing=pricing).metrics["held_out"]
    assert (held["utility_verdict"], held["break_even_subsidy"]) == ("better off", 0)
    assert 0 < held["utility_relative_benefit"] < 1
