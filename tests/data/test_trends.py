from dataclasses import replace

import numpy as np
import pytest
from helpers import NO_FOLDS, long_table

import diffins
from diffins._data.detrending import chosen_trend
from diffins._data.loading import load_panel
from diffins._evaluation.summary import drift_warnings
from diffins._settings import Schema

YEARS = np.arange(90.0)
SHAPES = {"none": 50 + 0 * YEARS, "line": 30 + YEARS, "bend": 30 + 2 * np.maximum(YEARS - 30, 0)}


def yield_table(trend, seed=0):
    noise = np.random.default_rng(seed).normal(size=(8, 90))
    return long_table(crop=trend * np.linspace(1, 2, 8)[:, None] * (1 + 0.08 * noise), rain=noise)


def panel_of(table, trend):
    return load_panel(table, None, Schema(data={"crop_yield": "crop", "trend": trend}), [])[0]


def trend_of(panel, periods=YEARS >= 0):
    return panel.trend_and_loss(periods)[0].host[:, 0]


def test_none_and_line_are_the_mean_and_least_squares():
    table = yield_table(SHAPES["line"])
    yields = table.crop.to_numpy().reshape(8, 90)
    lines = np.array([np.polyval(np.polyfit(YEARS, own, 1), YEARS) for own in yields])
    for kind, trend in {"none": yields.mean(axis=1, keepdims=True), "line": lines}.items():
        np.testing.assert_allclose(panel_of(table, kind).loss.host[:, 0], np.clip(1 - yields / trend, 0, 1), atol=1e-12)


@pytest.mark.parametrize("kind", ["spline", "bend", "auto"])
def test_a_curve_invents_no_losses_where_a_line_does(kind):
    curved, straight = (panel_of(yield_table(SHAPES["bend"]), each) for each in (kind, "line"))
    true = SHAPES["bend"] * np.linspace(1, 2, 8)[:, None]
    assert np.abs(trend_of(curved) / true - 1).mean() < 0.04 < 0.15 < np.abs(trend_of(straight) / true - 1).mean()
    assert not drift_warnings(curved) and "drift over time" in drift_warnings(straight)[0]


def test_auto_keeps_the_line_or_less_where_nothing_bends():
    kinds = {
        panel_of(yield_table(SHAPES[name], seed), "auto").trend.kind for name in ("none", "line") for seed in range(5)
    }
    assert "line" in kinds and kinds <= {"line", "none"}


def test_auto_does_not_bend_through_a_run_of_bad_years_that_all_zones_share():
    table = yield_table(SHAPES["line"]).query("period < 20")
    struck = table.assign(crop=table.crop * table.period.map({8: 0.8, 9: 0.85, 12: 0.65, 14: 0.8}).fillna(1))
    assert panel_of(struck, "auto").trend.kind == "line"


def test_a_run_of_disasters_bends_the_spline_less_than_the_line():
    table = yield_table(SHAPES["line"])
    struck = table.assign(crop=table.crop.mask(table.period.isin([44, 45, 46]), 1.0))
    spline, line = (
        abs(trend_of(panel_of(struck, k)) - trend_of(panel_of(table, k)))[:, 45].mean() for k in ("spline", "line")
    )
    assert spline < 0.75 * line


@pytest.mark.parametrize("kind", ["spline", "bend"])
def test_beyond_its_periods_a_curve_is_straight_and_no_steeper_than_the_line(kind):
    panel, early = panel_of(yield_table(30 + 0.02 * YEARS**2), "line"), YEARS < 60
    curve = replace(panel, trend=chosen_trend(panel, early, kind))
    slopes, of_line = (np.diff(trend_of(each, early))[:, 59:] for each in (curve, panel))
    np.testing.assert_allclose(np.diff(slopes), 0, atol=1e-9)
    assert (slopes >= 0).all() and (slopes <= of_line + 1e-9).all()


def test_held_out_yields_choose_nothing():
    straight, bent = (yield_table(SHAPES[name]) for name in ("line", "bend"))
    training = YEARS % 5 > 0
    mixed = bent.assign(crop=bent.crop.where(bent.period % 5 > 0, 3 * straight.crop))
    first, second = (chosen_trend(panel_of(table, "line"), training, "auto") for table in (bent, mixed))
    assert first == second and first.kind in ("bend", "spline")


def test_the_run_keeps_its_trend_and_draws_it(tmp_path):
    table = yield_table(SHAPES["bend"])
    run = diffins.train(table, data={"crop_yield": "crop"}, method="strike", evaluate=NO_FOLDS, out=tmp_path / "run")
    stored = diffins.load(run.folder)._stored.panel
    assert run.metrics["trend"] in ("bend", "spline")
    np.testing.assert_allclose(stored.with_trends_of(YEARS >= 0).loss.host, stored.loss.host, rtol=0, atol=1e-13)
    assert "Yields and their trend" in (run.folder / "report.html").read_text()
