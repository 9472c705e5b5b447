import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, FREE, NO_FOLDS, given_table, paid, slow_score

import diffins
from diffins import measures


@pytest.mark.parametrize(
    "settings",
    [{}, {"predictor": "linear"}, {"predictor": "mlp"}, {"predictor": {"ceiling": 0.75}}, {"method": "baseline"}],
    ids=str,
)
def test_the_cap_is_the_most_paid_and_the_record_reaches_it(table, settings):
    run = diffins.train(table, data=COLUMNS, contract={"cap": 0.3}, evaluate=NO_FOLDS, **settings)
    terms, rows = run.contracts.set_index("zone"), run.pay(table)
    np.testing.assert_allclose(rows.groupby("zone").payout.max(), terms.cap)
    assert (terms.exit <= rows.groupby("zone").predicted_loss.max() + 1e-9).all()
    assert 0 < terms.cap.min() < terms.cap.max() <= 0.3
    own = terms.loc[rows.zone].reset_index()
    np.testing.assert_allclose(rows.payout, measures.payout(rows.predicted_loss, own.slope, own.intercept, own.cap))


def test_the_index_has_no_ceiling_unless_one_is_asked_for(table, saved_run):
    drought = table[table.period == 1].assign(rain_mid=20, heat_mid=36)
    levelled = diffins.train(table, data=COLUMNS, predictor={"ceiling": 0.9}, evaluate=NO_FOLDS)
    assert saved_run.pay(drought).predicted_loss.min() > 0.45 > levelled.pay(drought).predicted_loss.max()
    np.testing.assert_allclose(saved_run.pay(drought).payout, saved_run.contracts.cap)


@pytest.mark.parametrize("seed", range(4))
def test_one_zone_reaches_a_grid_over_trigger_exit_and_limit(seed):
    table = given_table(zones=1, periods=60, seed=seed)
    loss, predicted = table.loss.to_numpy(), table.predicted.to_numpy()
    trigger, length, limit = np.meshgrid(np.linspace(0, 0.5, 40), np.geomspace(0.01, 1, 25), np.linspace(0.01, 0.4, 60))
    payouts = limit.reshape(-1, 1) * np.clip((predicted - trigger.reshape(-1, 1)) / length.reshape(-1, 1), 0, 1)
    premium = 0.85 * payouts.mean(axis=1) + 0.15 * payouts.max(axis=1)
    best = (np.sort(loss - payouts)[:, -12:].mean(axis=1) + premium)[premium <= 0.05].min()
    assert diffins.train(table, **FREE).metrics["train"]["objective"] <= 1.005 * best


def test_dearer_capital_lowers_the_limit_and_a_fixed_one_stays():
    def caps(contract=None, **pricing):
        settings = {"contract": {"withdraw": False} | (contract or {}), "pricing": {"max_premium": None} | pricing}
        return diffins.train(given_table(), predictor="given", evaluate=NO_FOLDS, **settings).contracts.cap

    assert caps(name="loading").mean() > caps(cost_of_capital=0.15).mean() > caps(cost_of_capital=0.5).mean()
    assert (caps({"limit": "fixed", "cap": 0.2}) == 0.2).all()


@pytest.mark.parametrize("allocation", ["payout", "equal"])
@pytest.mark.parametrize("brokerage", [None, 0.3])
def test_a_zone_without_cover_pays_nothing_unless_capital_is_shared_equally(allocation, brokerage):
    table = given_table()
    table.loc[table.zone == "z2", "loss"] = 0.0
    run = diffins.train(table, **FREE, pricing={"allocation": allocation, "brokerage": brokerage})
    premium, expected = run.contracts.premium, paid(run, table).groupby("zone").payout.mean().to_numpy()
    assert expected[2] == run.contracts.cap[2] == 0 and 0.045 < premium.max() <= 0.05
    if brokerage is None:
        np.testing.assert_allclose(premium, slow_score(paid(run, table), equal=allocation == "equal")[0].premium)
    charge = premium - expected
    np.testing.assert_allclose(charge, charge.mean() * (expected / expected.mean() if allocation == "payout" else 1))


def test_the_lp_keeps_the_published_allocation():
    run = diffins.train(given_table(), **FREE, method="lp")
    np.testing.assert_allclose(run.contracts.premium, slow_score(paid(run, given_table()), equal=True)[0].premium)
    assert any("pricing.allocation=equal" in note for note in run.metrics["notes"])


def test_the_baseline_takes_the_three_features_that_matter():
    random = np.random.default_rng(0)
    features = pd.DataFrame(random.normal(size=(240, 8)), columns=[f"x{n}" for n in range(8)])
    table = given_table().assign(**features, loss=0.4 + 0.05 * features.eval("x1 - x4 + 2 * x6"))
    run = diffins.train(table, data={"features": "x*"}, method="baseline", evaluate=NO_FOLDS)
    assert run.metrics["method"]["features"] == ["x1", "x4", "x6"]
    assert run.pay(table).predicted_loss.corr(table.loss) > 0.99 and run.metrics["train"]["risk_reduction"] > 0.1
    assert np.ptp(run.contracts.exit - run.contracts.trigger) < 0.05 and run.contracts.premium.max() <= 0.05


@pytest.mark.slow
def test_illinois_without_a_capital_charge(data_folder):
    data = {"zone": "county", "period": "year", "crop_yield": "yield", "exposure": "acres"}
    data |= {"features": ["rain_*", "temp_*", "moisture_*"], "coordinates": ["lat", "lon"]}
    held = diffins.train(data_folder / "illinois_corn.csv", data=data, pricing="loading").metrics["held_out"]
    assert held["risk_reduction"] > 0.23 and 0.8 < held["calibration_slope"] < 1.25


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "percentile"}, {"method": "strike"}, {"contract": {"min_frequency": 0.2, "max_frequency": 0.3}}],
    ids=str,
)
def test_no_payout_is_under_the_least_and_every_figure_is_of_those_payouts(table, settings):
    settings = settings | {"contract": settings.get("contract", {}) | {"min_payout": 0.04}}
    run = diffins.train(table, data=COLUMNS, pricing="loading", evaluate=NO_FOLDS, **settings)
    terms, rows = run.contracts.set_index("zone"), run.pay(table)
    own = terms.loc[rows.zone].reset_index()
    line = measures.payout(rows.predicted_loss, own.slope, own.intercept, own.cap)
    assert ((line > 0) & (line < 0.04)).any()
    np.testing.assert_allclose(rows.payout, line * (line >= 0.04))
    np.testing.assert_allclose(terms.payout_frequency, (rows.payout > 0).groupby(rows.zone).mean())
    load = terms.premium / rows.groupby("zone").payout.mean() / terms.get("quote_factor", 1)
    assert terms.premium.max() <= 0.05 and np.ptp(load.dropna()) < 1e-8
    limits = settings["contract"]
    assert terms.payout_frequency.between(
        limits.get("min_frequency", 0) - 1e-9, limits.get("max_frequency", 1) + 1e-9
    ).all()


def test_a_least_payout_that_cannot_be_afforded_so_often_is_refused(table):
    contract = {"min_payout": 0.2, "min_frequency": 0.5}
    with pytest.raises(diffins.InputError, match="cost more than the limits"):
        diffins.train(table, data=COLUMNS, contract=contract, pricing="loading", evaluate=NO_FOLDS)
