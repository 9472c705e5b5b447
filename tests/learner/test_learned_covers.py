import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, NO_FOLDS, daily_tables

import diffins
from diffins import covers

COVERS = {"data": DAILY, "predictor": "covers"}


def days_between(first, second):
    return abs((pd.Timestamp(f"2000-{first}") - pd.Timestamp(f"2000-{second}")).days)


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_heat_cover_is_found(seed):
    found = diffins.train(*daily_tables(seed), **COVERS, evaluate=NO_FOLDS).metrics["method"]["covers"]
    heat = next(cover for cover in found if cover["name"] == "heat")
    assert (
        abs(heat["threshold"] - 30) <= 1
        and max(days_between(heat["from"], "07-01"), days_between(heat["to"], "08-15")) <= 10
    )
    assert "rain deficit" in [cover["name"] for cover in found]


@pytest.mark.slow
def test_it_is_found_in_a_southern_summer_with_leap_days_too():
    outcomes, weather = daily_tables()
    start = pd.to_datetime((weather.date.dt.year - 1).astype(str) + "-10-01")
    weather = weather.assign(date=start + pd.to_timedelta(weather.groupby(["zone", start]).cumcount(), "D"))
    data = DAILY | {"season": ["10-01", "03-31"]}
    run = diffins.train(
        outcomes.assign(lat=-outcomes.lat),
        weather,
        data=data,
        predictor={"name": "covers", "covers": 2},
        evaluate=NO_FOLDS,
    )
    found = {cover["name"]: cover for cover in run.metrics["method"]["covers"]}
    assert found.keys() == {"heat", "rain deficit"} and days_between(found["heat"]["to"], "02-14") <= 10
    assert run.pay(weather).payout.notna().sum() == len(outcomes)


@pytest.mark.parametrize("predictor", ["covers", "regional"])
@pytest.mark.parametrize("seed", range(2))
def test_on_noise_nothing_is_sold(predictor, seed):
    run = diffins.train(
        daily_tables(seed)[0], daily_tables(seed + 1)[1], data=DAILY, predictor=predictor, evaluate=NO_FOLDS
    )
    notes = " ".join(run.metrics["notes"])
    assert not run.contracts.premium.any() and ("no skill" in notes or "too short or too uneven to show it" in notes)


def test_every_figure_is_scored_on_the_written_terms(covers_run):
    zone, (_, weather) = covers_run.terms(zones="synthetic-05")["zones"][0], daily_tables()
    sheet, own = covers_run.terms(zones="synthetic-05"), weather[weather.zone == "synthetic-05"]
    series = {name: own[name].to_numpy().reshape(60, -1) for name in ("tmax", "tmin", "rain")}
    demand = covers.evaporation(series["tmax"], series["tmin"], zone["latitude"], np.arange(92, 275))
    series["soil water"] = covers.soil_water(series["rain"], demand)
    series |= {"water stress": demand * (1 - series["soil water"] / 150), "dry run": covers.dry_run(series["rain"])}
    predicted = zone["seasons"][0]["base"]
    for feature, terms, normal, weight in zip(
        sheet["features"], zone["covers"], zone["seasons"][0]["normals"], zone["weights"], strict=True
    ):
        window, sign = (
            series[feature["variable"]][:, terms["steps"][0] - 1 : terms["steps"][1]],
            1 if feature["direction"] == "above" else -1,
        )
        beyond = sign * (
            (window.sum(axis=1, keepdims=True) if feature["form"] == "total" else window) - terms["threshold"]
        )
        predicted += weight * (
            (beyond > 0 if feature["form"] == "count" else np.maximum(beyond, 0)).sum(axis=1) - normal
        )
        assert weight >= 0 and terms["threshold"] == round(terms["threshold"], 1)
    payout = np.clip(zone["slope"] * predicted + zone["intercept"], 0, zone["cap"])
    np.testing.assert_allclose([row["payout"] for row in zone["history"]], payout, atol=1e-6)
    assert covers_run.contracts.payout_frequency[4] == pytest.approx(np.mean(payout > 0))


def test_nothing_of_a_held_out_season_shapes_its_folds_covers(covers_run):
    outcomes, weather = daily_tables()
    changed = outcomes.assign(loss=outcomes.loss.mask(outcomes.period == 1961, 0.9))
    hotter = weather.assign(tmax=weather.tmax + 6 * (weather.date.dt.year == 1961))
    run = diffins.train(changed, hotter, **COVERS, evaluate={"folds": 2})
    before, after = (each.held_out.query("fold == 0 and period != '1961'").payout for each in (covers_run, run))
    pd.testing.assert_series_equal(before, after, check_exact=True)
    assert covers_run.metrics["covers_by_fold"][0] == run.metrics["covers_by_fold"][0]
    assert covers_run.metrics["covers_by_fold"][1] != run.metrics["covers_by_fold"][1]


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_the_report_draws_the_calendar_and_the_run_validates(covers_run):
    assert "Covers on the season" in (covers_run.folder / "report.html").read_text()
    report = diffins.validate(covers_run)
    assert report["passed"] and report["recompute_error"] < 1e-9


@pytest.mark.slow
def test_every_method_and_a_sweep_work_on_dated_weather():
    settings = {"data": DAILY, "evaluate": {"folds": 2, "resamples": 20}}
    rows = diffins.compare(*daily_tables(), **settings)
    assert len(rows) == 7 and (rows.risk_reduction[1:] > 0.02).all()
    frontier = diffins.sweep(*daily_tables(), **settings, grid={"pricing.max_premium": [0.02, 0.05]})
    assert frontier.held_out_risk_reduction[1] == pytest.approx(rows.risk_reduction.iloc[-1], rel=1e-3)


class JulyHeat(diffins.PredictorModule):
    threshold: jax.Array = eqx.field(default_factory=lambda: jnp.array(0.0))
    weight: jax.Array = eqx.field(default_factory=lambda: jnp.array(0.1))

    def __call__(self, observation):
        tmax, _, _ = observation.series
        heat = covers.smooth_degree_days_above(tmax, 28 + 5 * self.threshold, 91, 136, smoothing=0.5, softness=1.0)
        return self.weight * (heat / 30 - 1)


def test_a_users_predictor_can_take_the_seasons_series():
    outcomes, weather = daily_tables()
    settings = {"predictor": {"_target_": JulyHeat, "covers": 0, "anchor": 1}, "optimizer": {"steps": 40}}
    settings |= {"contract": {"withdraw": False}, "pricing": {"cross_fit": False}}
    run = diffins.train(outcomes, weather, data=DAILY, **settings, evaluate=NO_FOLDS)
    heat = covers.degree_days_above(weather.tmax.to_numpy().reshape(12, 60, -1), 30, 91, 136)
    predicted = run.pay(weather).predicted_loss.to_numpy().reshape(12, 60)
    assert np.corrcoef(predicted[0], heat[0])[0, 1] > 0.98 and run.metrics["train"]["risk_reduction"] > 0.05
