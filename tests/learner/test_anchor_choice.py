"""Joint training leaves least squares as far as the inner folds support, and no further."""

from pathlib import Path

import numpy as np
import pytest
from helpers import NO_FOLDS, long_table, slow_score

import diffins

LINEAR = {"data": {"features": "x*"}, "predictor": "linear", "pricing": "loading", "evaluate": NO_FOLDS}
MEANS = {
    "straight": lambda x: 0.3 + 0.08 * x[0],
    "good years mislead": lambda x: 0.3 + np.where(x[0] > 0.5, 0.15 * (x[0] - 0.5), -0.1 * x[1:].sum(0).clip(0)),
    "curved": lambda x: 0.1 + 0.06 * x[0] ** 2,
    "noise": lambda x: 0.3 + 0.08 * np.random.default_rng(9).normal(size=x[0].shape),
}


def generated(name, periods=30, seed=0):
    noise, *x = normals = np.random.default_rng(seed).normal(size=(7, 12, periods))
    loss = np.clip(MEANS[name](normals[1:]) + 0.02 * noise, 0, 1)
    return long_table(loss=loss, **{f"x{number}": values for number, values in enumerate(x)})


def trained(name, **settings):
    return diffins.train(generated(name), **LINEAR | settings)


def fresh_fall(run, name):
    table = generated(name, periods=400, seed=1)
    risks = slow_score(table.assign(payout=run.pay(table, accept_extremes=True).payout), loading=1.2)[0].mean()
    return 1 - risks.risk_after / risks.risk_before


@pytest.mark.parametrize("name", ["good years mislead", "curved"])
def test_the_default_gains_most_of_what_free_training_does(name):
    free = {"predictor": {"name": "linear", "anchor": 0}, "optimizer": {"steps": 400}, "contract": {"withdraw": False}}
    runs = trained(name, method="two_stage"), trained(name), trained(name, **free)
    start, default, freed = (fresh_fall(run, name) for run in runs)
    assert default - start > 0.8 * (freed - start) > 0.04

    chosen = runs[1].metrics["method"]
    assert chosen["least_squares_correlation"] < 0.9 and not chosen["still_improving"]
    assert chosen["inner_gain"] == pytest.approx(default - start, abs=0.05)
    rows = [run.pay(generated(name)) for run in runs]
    predicted = [each.predicted_loss - each.groupby("zone").predicted_loss.transform("mean") for each in rows]
    assert chosen["least_squares_correlation"] == pytest.approx(predicted[0].corr(predicted[1]), abs=1e-4)


def test_where_least_squares_is_right_the_predictor_stays():
    run = trained("straight")
    given = trained("straight", predictor={"name": "linear", "anchor": 1}, optimizer={"steps": 40})
    np.testing.assert_array_equal(run.contracts.premium, given.contracts.premium)
    assert run.metrics["method"]["least_squares_correlation"] > 0.99 and "inner_gain" not in given.metrics["method"]


def test_noise_sells_nothing():
    assert not trained("noise").contracts.premium.any()


def test_a_given_setting_is_kept_and_a_short_one_is_warned_of(cli):
    generated("good years mislead").to_csv("table.csv", index=False)
    words = "train", "table.csv", "data.features=x*", "predictor=linear", "pricing=loading", "evaluate.folds=0"
    result = cli(*words, "optimizer.steps=5", "out=short")
    chosen = diffins.load("short").metrics["method"]
    assert chosen["steps"] == 5 and "still improving" in result.stderr
    assert f"correlation of {chosen['least_squares_correlation']:.3f}" in Path("short/report.html").read_text()
    chosen = trained("good years mislead", predictor={"name": "linear", "anchor": 3}).metrics["method"]
    assert chosen["anchor"] == 3 and chosen["steps"] > 40


def test_held_out_losses_do_not_choose():
    table, evaluate = generated("good years mislead"), {"test": list(range(24, 30))}
    changed = table.assign(loss=table.loss.mask(table.period >= 24, generated("straight").loss))
    first, second = (diffins.train(each, **LINEAR | {"evaluate": evaluate}).held_out for each in (table, changed))
    assert first.payout.any()
    np.testing.assert_array_equal(first.payout, second.payout)
