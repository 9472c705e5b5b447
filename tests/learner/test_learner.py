import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, EQUAL, FREE, NO_FOLDS, OBSERVED, given_table, long_table, paid, slow_cvar, slow_score

import diffins
from diffins import measures

TERMS = ["slope", "intercept", "premium", "risk_after"]


def objective(run):
    return run.metrics["train"]["objective"]


@pytest.mark.parametrize("seed", range(20))
def test_one_zone_reaches_a_brute_force_grid(seed):
    table = given_table(zones=1, periods=60, seed=seed, noise=0.3 + seed / 20)
    limit = [0.02, 0.05, 0.1, 0.3][seed % 4]
    loss, predicted = table.loss.to_numpy(), table.predicted.to_numpy()
    best = slow_cvar(loss, 0.2)
    for trigger in np.linspace(predicted.min(), predicted.max(), 200):
        payouts = np.clip(np.geomspace(0.02, 50, 400)[:, None] * (predicted - trigger), 0, 1)
        premium = 0.85 * payouts.mean(axis=1) + 0.15 * payouts.max(axis=1)
        risk = np.sort(loss - payouts)[:, -12:].mean(axis=1) + premium
        best = risk.min(where=premium <= limit, initial=best)
    assert objective(diffins.train(table, **FREE, pricing={"max_premium": limit})) <= best * 1.002


@pytest.mark.parametrize(
    ("across", "limit", "reference"),
    [("mean", 0.05, 0.39562), ("mean", 0.3, 0.34017), ("max", 0.05, 0.50863), ("max", 0.3, 0.42206)],
)
def test_hundred_zones_reach_the_reference(data_folder, across, limit, reference):
    settings = {"objective": {"across": across}, "pricing": EQUAL | {"max_premium": limit}}
    assert objective(diffins.train(data_folder / "hundred_zones.parquet", **FREE, **settings)) <= reference * 1.002


@pytest.mark.parametrize("across", ["mean", "max", "max_amount"])
@pytest.mark.parametrize("limit", [0.001, 0.03])
def test_written_figures_recompute_and_the_cap_holds(table, across, limit):
    table = table.sample(frac=0.8, random_state=0)
    table["hectares"] *= 1 + table.period / 30
    settings = {"objective": {"across": across}, "pricing": OBSERVED | {"max_premium": limit}, "contract": {"cap": 0.1}}
    run = diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, **settings)
    exposure = table.groupby("zone").hectares.mean()
    expected, capital = slow_score(paid(run, table), exposure)
    np.testing.assert_allclose(run.contracts.set_index("zone")[expected.columns], expected, atol=1e-12)
    assert 0.5 * limit < expected.premium.max() <= limit + 1e-12
    risk = expected.risk_after
    combined = {"mean": np.average(risk, weights=exposure), "max": risk.max(), "max_amount": (risk * exposure).max()}
    assert objective(run) == pytest.approx(combined[across])
    assert run.metrics["train"]["capital"] == pytest.approx(capital)
    assert run.metrics["train"]["risk_reduction"] > 0


def test_an_index_that_points_the_wrong_way_sells_nothing():
    table = given_table()
    run = diffins.train(table.assign(predicted=-table.loss), predictor="given", evaluate=NO_FOLDS)
    assert run.metrics["train"]["risk_reduction"] == 0
    assert not run.contracts[["slope", "premium"]].to_numpy().any()


def test_money_gives_the_same_contracts_as_rates(table):
    rates = diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS)
    money = diffins.train(
        table.assign(loss=table.loss * 1e9, hectares=table.hectares * 1e9),
        data=COLUMNS,
        evaluate=NO_FOLDS,
        contract={"cap": 1e9},
        pricing={"max_premium": 0.05e9},
    )
    np.testing.assert_allclose(money.contracts[TERMS] / [1, 1e9, 1e9, 1e9], rates.contracts[TERMS], rtol=1e-4)


def test_a_weight_of_two_is_a_repeated_period_and_a_gap_is_nothing():
    table = given_table(periods=35)
    settings = {"predictor": "given", "evaluate": NO_FOLDS, "contract": {"pooling": 1}, "pricing": OBSERVED}
    repeated = pd.concat([table, table[table.period < 5].assign(period=lambda rows: rows.period + 100)])
    ignored = table[table.period == 0].assign(period=200, loss=1.0, predicted=9.0, w=0)
    weighted = pd.concat([table.assign(w=1 + (table.period < 5)), ignored, ignored.assign(period=201, loss=np.nan)])
    expected = diffins.train(repeated, **settings).contracts[TERMS]
    np.testing.assert_allclose(
        diffins.train(weighted, data={"weight": "w"}, **settings).contracts[TERMS], expected, rtol=2e-2
    )


def test_pooling_draws_the_contracts_together():
    def scatter(pooling):
        table = given_table()
        table["predicted"] -= table.groupby("zone").predicted.transform("mean")
        settings = FREE | {"contract": {"pooling": pooling}, "pricing": {"max_premium": None}}
        return diffins.train(table, **settings).contracts.payout_frequency.std()

    assert scatter(100) < 0.5 * scatter(0)


def test_joint_training_finds_the_feature_that_least_squares_passes_over():
    # `common` moves ordinary years, and `rare` alone drives the bad ones.
    common, rare = np.random.default_rng(0).normal(size=(2, 12, 30))
    table = long_table(
        loss=np.where(rare > 1, 0.5 + 0.1 * rare, 0.2 + 0.2 * np.tanh(3 * common)), common=common, rare=rare
    )
    settings = {"data": {"features": ["common", "rare"]}, "predictor": "linear"}
    joint, two_stage = (diffins.train(table, method=name, **settings).metrics for name in ("joint", "two_stage"))
    for part in ("train", "held_out"):
        assert joint[part]["objective"] < 0.98 * two_stage[part]["objective"]


@pytest.mark.parametrize("method", ["joint", "two_stage"])
def test_an_mlp_covers_harm_at_both_extremes(method):
    rain = np.random.default_rng(0).normal(size=(12, 30))
    table = long_table(loss=np.minimum(0.1 * rain**2, 1), rain=rain)
    run = diffins.train(table, predictor="mlp", method=method, evaluate=NO_FOLDS)
    payout = run.pay(pd.DataFrame({"zone": "z0", "period": [1, 2, 3], "rain": [-2.2, 0, 2.2]})).payout
    assert payout[0] > 0.05 and payout[1] == 0 and payout[2] > 0.05


def test_a_users_module_is_trained_saved_and_paid_from(table, tmp_path):
    def module(seed, width=8, activation=jax.nn.relu):
        return eqx.nn.MLP(6, "scalar", width, 1, activation, key=jax.random.key(seed))

    run = diffins.train(table, data=COLUMNS, predictor=module(0), evaluate=NO_FOLDS, out=tmp_path / "run")
    assert run.metrics["train"]["risk_reduction"] > 0.1
    pd.testing.assert_frame_equal(diffins.load(run.folder, predictor=module(1)).pay(table), run.pay(table))
    wrongs = {"predictor=": None, "not shaped like": module(0, 9), "activations": module(0, 8, jax.nn.tanh)}
    for remedy, wrong in wrongs.items():
        with pytest.raises(diffins.InputError, match=remedy):
            diffins.load(run.folder, predictor=wrong).pay(table)


def test_divergence_is_reported_and_writes_nothing(table, tmp_path):
    with pytest.raises(diffins.SolveError, match="diverged.*learning_rate"):
        diffins.train(table, data=COLUMNS, optimizer={"learning_rate": 1e6}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_perfect_index_under_fair_pricing_removes_all_risk():
    table = given_table()
    pricing = {"name": "loading", "loading": 1, "max_premium": None}
    run = diffins.train(table.assign(predicted=table.loss), **FREE, pricing=pricing)
    np.testing.assert_allclose(run.contracts.risk_after, table.groupby("zone").loss.mean(), rtol=5e-3)
    np.testing.assert_allclose(run.contracts.risk_before, measures.cvar(table.loss.to_numpy().reshape(6, -1), 0.2))


def test_a_zone_whose_index_points_the_wrong_way_gets_no_cover_at_all():
    table = given_table()
    table.loc[table.zone == "z2", "predicted"] = -table.loss
    assert list(diffins.train(table, **FREE).contracts.slope > 0) == [True, True, False, True, True, True]
