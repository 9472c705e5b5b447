"""What a place sees of others: spatial lags, and `Observation.neighbours` for a model of the user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import NO_FOLDS, long_table

import diffins

RAIN = np.random.default_rng(0).normal(size=(12, 30))
PAIRS = np.arange(12)[:, None] + 0 * RAIN
# Each zone's loss follows the rain of its twin.
TABLE = long_table(
    loss=np.clip(0.3 - 0.1 * RAIN[np.arange(12) ^ 1], 0, 1), rain=RAIN, lat=PAIRS // 2 + 0.1 * (PAIRS % 2), lon=0 * RAIN
)
DATA = {"coordinates": ["lat", "lon"], "neighbours": 1}


class Attention(diffins.PredictorModule):
    value: jax.Array
    sharpness: jax.Array

    def __init__(self, features):
        self.value, self.sharpness = jnp.zeros(features), jnp.ones(())

    def __call__(self, observation):
        scores = -self.sharpness * observation.context["neighbour_km"] / 20
        return jax.nn.softmax(scores, where=observation.has_neighbour) @ observation.neighbours @ self.value


def test_a_lag_weighs_the_nearest_by_the_quadratic_kernel():
    rain, lon = np.random.default_rng(1).normal(size=(5, 30)), np.array([0, 0.1, 0.3, 0.6, 2])[:, None]
    table = long_table(loss=0.3 + 0.05 * rain, rain=rain, lat=0 * rain, lon=lon + 0 * rain)
    features = diffins.arrays(table, data=DATA | {"neighbours": 2}).features
    lag = np.average(rain[1:3], axis=0, weights=[1 - 1 / 36, 1 - 1 / 4])
    assert np.corrcoef(features[0, :, 1], lag)[0, 1] == pytest.approx(1, abs=1e-6)


def test_lags_bring_in_the_neighbours_weather(caplog):
    run = diffins.train(TABLE, data=DATA, predictor="linear", evaluate=NO_FOLDS)
    assert run.pay(TABLE.drop(columns=["lat", "lon"])).predicted_loss.corr(TABLE.loss) > 0.98
    assert list(run.pay(TABLE.drop(index=30)).payout.isna().to_numpy().nonzero()[0]) == [0]
    assert "lacking 'rain (neighbours)'" in caplog.text


class Nearest(diffins.PredictorModule):
    def __call__(self, observation):
        return observation.neighbours[0, 0]


def test_a_neighbours_inputs_are_its_own_in_any_split():
    arrays = diffins.arrays(TABLE.drop(index=33), data=DATA | {"neighbours": 3})
    for part in (arrays, arrays.split(arrays.periods[-8:])[0]):
        twins = (part.features[..., 0] * part.observed)[np.arange(12) ^ 1]
        assert np.asarray(part.index(Nearest()) - twins)[part.observed] == pytest.approx(0, abs=1e-5)


def test_attention_over_zones_is_trained_scored_and_saved(tmp_path):
    data, evaluate = DATA | {"neighbours": 3}, {"folds": 2, "resamples": 20}
    run = diffins.train(TABLE, data=data, predictor=Attention, evaluate=evaluate, out=tmp_path / "run")
    assert run.held_out.predicted_loss.corr(run.held_out.loss) > 0.9
    paid = diffins.load(run.folder, predictor=Attention).pay(TABLE.sample(frac=1, random_state=0))
    assert paid.groupby("zone").payout.mean().mean() == pytest.approx(run.metrics["train"]["mean_payout"])
    with pytest.raises(diffins.InputError, match=r"only where data\.neighbours is set"):
        diffins.train(TABLE, data={"coordinates": ["lat", "lon"]}, predictor=Attention)


class Centred(eqx.Module):
    weights: jax.Array
    axis: int | None = eqx.field(static=True)

    def __call__(self, features):
        return (features - features.mean(axis=self.axis, keepdims=True)) @ self.weights


def test_a_module_that_pools_over_zones_is_refused():
    def method(axis):
        return lambda arrays: Centred(jnp.array([1.0, -1.0]) + 0.3, axis)

    with pytest.raises(diffins.InputError, match=r"reads Observation\.neighbours"):
        diffins.train(TABLE, data=DATA, method=method(0), evaluate=NO_FOLDS)
    for axis in (-1, None):
        assert diffins.train(TABLE, data=DATA, method=method(axis), evaluate=NO_FOLDS).contracts.cap.max() > 0
