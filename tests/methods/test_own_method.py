import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import networks
import numpy as np
import own_model
import pandas as pd
import pytest
import user_code
from helpers import COLUMNS, DAILY, NO_FOLDS, OVERRIDES, daily_tables

import diffins

PLAIN = {"data": COLUMNS, "contract": {"withdraw": False}, "pricing": {"cross_fit": False}}


def test_the_arrays_are_the_tables_numbers(table):
    gappy = table.drop(index=[3, 40])
    arrays = diffins.arrays(gappy, data=COLUMNS)
    wide = gappy.pivot(index="zone", columns="period", values="loss")
    assert arrays.zones == tuple(wide.index) and arrays.periods == tuple(map(str, wide.columns))
    np.testing.assert_array_equal(arrays.observed, wide.notna())
    np.testing.assert_allclose(arrays.losses, wide.fillna(0), atol=1e-6)
    np.testing.assert_allclose(arrays.exposure, gappy.groupby("zone").hectares.mean(), rtol=1e-6)
    rain = gappy[table.filter(like="rain_").columns[0]]
    anomalies = rain - rain.groupby(gappy.zone).transform("mean")
    assert np.corrcoef(arrays.features[arrays.observed][:, 0], anomalies)[0, 1] == pytest.approx(1, abs=1e-5)
    assert arrays.series is None


def test_dated_weather_comes_as_series_too():
    outcomes, daily = daily_tables()
    arrays = diffins.arrays(outcomes, daily, data=DAILY, predictor={"covers": 0})
    np.testing.assert_allclose(arrays.series[:, :, 0].ravel(), daily.tmax, atol=1e-4)
    network = networks.Convolution(arrays.series.shape[2:], jax.random.key(0))
    assert not np.allclose(arrays.index(network, jax.random.key(1)), arrays.index(network))


@pytest.mark.slow
@pytest.mark.parametrize("pricing", [{}, {"max_premium": None, "budget": 200.0}, {"name": "loading"}])
def test_the_objective_without_smoothing_is_what_the_exact_scorer_gives(table, pricing):
    found = []

    def untrained(arrays, key):
        module = user_code.least_squares(arrays, key)
        dear = arrays.contracts._replace(common=arrays.contracts.common + jnp.array([0.0, 1.0, 1.0]))
        found.append(arrays.objective(arrays.index(module), dear, 1e-4))
        dearer = dear._replace(common=dear.common + jnp.array([0.0, 0.5, 0.5]))  # the same once scaled into the limit
        found.append(arrays.objective(arrays.index(module), dearer, 1e-4))
        return module, arrays.contracts

    def scored(arrays, key):
        module, contracts = untrained(arrays, key)
        contracts = contracts._replace(common=contracts.common - jnp.array([0.0, 1.0, 1.0]))
        found.append(arrays.objective(arrays.index(module), contracts, 1e-4))
        return module, contracts

    run = diffins.train(table, data=COLUMNS, method=scored, pricing=pricing | {"scenarios": 0}, evaluate=NO_FOLDS)
    assert found[2] == pytest.approx(run.metrics["train"]["objective"], rel=2e-3)
    assert found[1] > found[0]


def test_a_plain_loop_reaches_the_built_in_objective(table):
    settings = PLAIN | {"predictor": own_model.ZoneNet, "evaluate": NO_FOLDS}
    built_in, own = (diffins.train(table, **settings, method=each) for each in ("joint", own_model.plain_loop))
    assert own.metrics["train"]["objective"] < 1.01 * built_in.metrics["train"]["objective"]
    assert own.contracts.premium.max() <= 0.05


def test_a_method_cannot_see_a_held_out_period(table):
    table = table.assign(harvest=(80 + table.period) * (1 - table.pop("loss")))

    def all_it_sees(table):
        seen = []

        def spy(arrays, key):
            seen.append(arrays)
            return user_code.least_squares(arrays, key)

        run = diffins.train(table, data=COLUMNS | {"crop_yield": "harvest"}, method=spy, evaluate={"test": [7, 30]})
        assert set(run.held_out.period.astype(int)) == {7, 30}
        return seen

    changed = table.copy()
    for column in ("harvest", "hectares", *table.filter(like="rain_")):
        changed[column] = table[column] * np.where(table.period.isin([7, 30]), 0.7, 1)
    (whole, fold), (other_whole, other_fold) = all_it_sees(table), all_it_sees(changed)
    assert len(fold.periods) == 28 and not {"7", "30"} & set(fold.periods)
    assert eqx.tree_equal(fold, other_fold) and not eqx.tree_equal(whole, other_whole)


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_a_methods_run_is_saved_paid_validated_and_compared(cli, table):
    table.to_csv("table.csv", index=False)
    own = ["table.csv", *OVERRIDES, "method._target_=user_code.least_squares", "method.penalty=0.1", "evaluate.folds=2"]
    assert cli("train", *own, "out=run").returncode == 0
    fall = json.loads(Path("run/metrics.json").read_text())["held_out"]["risk_reduction"]
    assert fall > 0.05 and Path("run/report.html").exists()

    assert "add predictor._target_" in cli("pay", "run", "table.csv").stderr
    shape = "predictor._target_=user_code.linear"
    assert cli("pay", "run", "table.csv", shape, "out=paid.csv").returncode == 0
    in_memory = diffins.train(
        table, data=COLUMNS, method={"_target_": user_code.least_squares, "penalty": 0.1}, evaluate=NO_FOLDS
    )
    np.testing.assert_allclose(pd.read_csv("paid.csv").payout, in_memory.pay(table).payout, atol=1e-9)
    assert cli("validate", "run", shape).returncode == 0
    assert "names code to import" in cli("train", "--config", "run/config.yaml", "--cfg").stderr

    assert cli("compare", *own, "compare.methods=[two_stage]", "out=methods").returncode == 0
    compared = pd.read_csv("methods/comparison.csv").set_index("method").risk_reduction
    assert list(compared.index) == ["none", "two_stage", "least_squares"]
    assert compared["least_squares"] == pytest.approx(fall)


def test_a_method_that_asks_for_it_has_its_cover_withdrawn_on_noise(table):
    noise = table.assign(loss=np.random.default_rng(0).uniform(0, 0.6, len(table)))
    settings = {"data": COLUMNS, "method": user_code.least_squares, "evaluate": NO_FOLDS}
    settings["pricing"] = {"name": "loading", "loading": 1.0}
    sold, checked = (diffins.train(noise, **settings, contract={"withdraw": each}) for each in ("auto", True))
    assert checked.contracts.premium.sum() < 0.1 * sold.contracts.premium.sum()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda arrays: arrays.loss, r"AttributeError.*line \d+ of .*test_own_method.py"),
        (lambda arrays: arrays.losses, "returns a ArrayImpl"),
        (lambda arrays, key: (user_code.linear(6, key), arrays.losses), "ArrayImpl beside its module"),
        (lambda arrays, key: user_code.linear(5, key), "cannot be called"),
        (lambda arrays, key: jax.tree.map(lambda x: x * jnp.nan, user_code.linear(6, key)), "not finite"),
        ({"_target_": user_code.least_squares, "penalti": 1}, "Did you mean method.penalty"),
        ("custom", "method._target_"),
    ],
)
def test_a_method_that_cannot_work_is_refused_with_the_remedy(table, method, message):
    with pytest.raises(diffins.InputError, match=message):
        diffins.train(table, data=COLUMNS, method=method, evaluate=NO_FOLDS)


@pytest.mark.slow
def test_the_walk_through_compares_both_methods(capsys):
    own_model.main()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[1] for row in rows] == ["two_stage", "joint", "through_the_lp", "two_stage", "joint", "plain_loop"]
    assert all(float(row[2]) > 0.05 for row in rows)


class LumpSum(diffins.PredictorModule):
    amount: jax.Array

    def __call__(self, observation):
        return self.amount * (observation.features[4] > 0.8)


@pytest.mark.parametrize("amount", [0.02, 0.6])
def test_a_method_may_return_the_payout_itself(table, tmp_path, amount):
    def method(arrays):
        return diffins.Payout(LumpSum(jnp.asarray(amount)))

    pricing = {"name": "loading", "loading": 1.1, "max_premium": 0.01}
    diffins.train(table, data=COLUMNS, pricing=pricing, method=method, evaluate={"folds": 2}, out=tmp_path / "run")
    run = diffins.load(tmp_path / "run", predictor=LumpSum(jnp.zeros(())))
    is_hot = np.asarray(diffins.arrays(table, data=COLUMNS).features[..., 4] > 0.8)
    affordable = np.minimum(amount, 0.01 / (1.1 * is_hot.mean(axis=1, keepdims=True)))
    np.testing.assert_allclose(run.pay(table).payout.to_numpy().reshape(12, 30), affordable * is_hot, rtol=1e-6)
    assert run.held_out.payout.max() > 0 and (affordable < amount).any() == (amount > 0.5)


def test_a_method_that_hands_the_built_in_predictor_back_is_two_stage(table, tmp_path):
    def method(arrays, predictor):
        train, _ = arrays.split(arrays.periods[-5:])
        assert np.isfinite(train.index(predictor)).all()
        return predictor

    run = diffins.train(table, **PLAIN, evaluate=NO_FOLDS, method=method, out=tmp_path / "run")
    two_stage = diffins.train(table, **PLAIN, evaluate=NO_FOLDS, method="two_stage")
    pd.testing.assert_frame_equal(diffins.load(run.folder).pay(table), two_stage.pay(table), atol=1e-4)


def test_a_predictor_argument_that_has_a_default_keeps_it(table):
    def method(arrays, key, predictor=None):
        assert predictor is None
        return eqx.nn.Linear(arrays.features.shape[-1], "scalar", key=key)

    assert isinstance(diffins.train(table, **PLAIN, evaluate=NO_FOLDS, method=method).predictor, eqx.nn.Linear)
