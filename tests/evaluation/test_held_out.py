import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, slow_score, small_table

import diffins
from diffins._data.splits import split

YIELDS = COLUMNS | {"crop_yield": "yield"}


def with_yields(table):
    return table.assign(**{"yield": (50 + 3 * table.period) * (1 - table.loss)})


def test_held_out_risk_is_repriced_from_the_pooled_payouts(saved_run):
    rows, exposure = saved_run.held_out, small_table().groupby("zone").hectares.mean()
    expected, capital = slow_score(rows, exposure)
    metrics = saved_run.metrics["held_out"]
    assert metrics["objective"] == pytest.approx(np.average(expected.risk_after, weights=exposure))
    assert metrics["capital"] == pytest.approx(capital)
    assert metrics["quoted_premium"] != pytest.approx(metrics["mean_premium"])
    np.testing.assert_allclose(rows.premium, rows.zone.map(expected.premium))
    np.testing.assert_allclose(saved_run.contracts.held_out_risk_after, expected.risk_after)
    assert (rows.fold == (rows.period.astype(int) - 1) % 5).all()


@pytest.mark.parametrize("method", ["joint", "two_stage"])
def test_nothing_of_a_held_out_period_reaches_its_fold(table, method):
    table = with_yields(table)
    changed = table.copy()
    changed.loc[table.period == 3, ["yield", "hectares", "rain_mid"]] *= np.linspace(0.1, 3, 12)[:, None]
    changed.loc[table.period == 8, "yield"] = 0
    before, after = (diffins.train(rows, data=YIELDS, method=method).held_out for rows in (table, changed))
    same_fold = (before.fold == 2) & (before.period != "3")
    terms = ["predicted_loss", "payout", "quoted_premium"]
    pd.testing.assert_frame_equal(before.loc[same_fold, terms], after.loc[same_fold, terms], check_exact=True)
    assert before.payout[same_fold].any()
    assert not np.allclose(before.predicted_loss[before.fold != 2], after.predicted_loss[before.fold != 2])


@pytest.mark.parametrize("kind", ["interleaved", "blocks", "forward"])
def test_each_folds_losses_come_from_the_trend_of_its_training_periods(table, kind):
    table = with_yields(table)
    rows = diffins.train(table, data=YIELDS, evaluate={"split": kind, "folds": 3}).held_out
    rows["period"] = rows.period.astype(int)
    for (zone, _), held in rows.groupby(["zone", "fold"]):
        history = table[table.zone == zone].set_index("period")["yield"]
        seen = history[history.index < held.period.min()] if kind == "forward" else history.drop(held.period)
        trend = np.polyval(np.polyfit(seen.index, seen, 1), held.period)
        np.testing.assert_allclose(held.loss, np.clip(1 - history[held.period] / trend, 0, 1), atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("interleaved", [[0, 3, 6], [1, 4], [2, 5]]),
        ("blocks", [[0, 1, 2], [3, 4], [5, 6]]),
        ("forward", [[4], [5], [6]]),
        ("leave_one_out", [[period] for period in range(7)]),
    ],
)
def test_splits(kind, expected):
    folds = split(np.arange(7), kind, 3)
    assert [list(np.flatnonzero(fold.test)) for fold in folds] == expected
    for fold, held in zip(folds, expected, strict=True):
        allowed = range(min(held)) if kind == "forward" else set(range(7)) - set(held)
        assert set(np.flatnonzero(fold.train)) == set(allowed)


def test_seasons_of_a_year_can_be_held_out_together(table):
    table = table.assign(year=2000 + (table.period - 1) // 2, season=np.where(table.period % 2, "long", "short"))
    data = COLUMNS | {"period": ["season", "year"]}
    rows = diffins.train(table, data=data, method="strike", evaluate={"folds": 2, "whole_years": True}).held_out
    assert (rows.fold == rows.period.str[-4:].astype(int) % 2).all()
    assert list(rows.period[:3]) == ["long-2000", "short-2000", "long-2001"]
