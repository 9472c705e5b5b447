import equinox as eqx
import jax
import jax.numpy as jnp
import networks
import numpy as np
import pytest
from helpers import COLUMNS, DAILY, NO_FOLDS, daily_tables

import diffins

PLAIN = {"contract": {"withdraw": False}, "pricing": {"cross_fit": False}, "evaluate": NO_FOLDS}


@pytest.mark.parametrize(
    "network",
    [
        networks.Convolution,
        pytest.param(networks.Recurrent, marks=pytest.mark.slow),
        pytest.param(networks.Attention, marks=pytest.mark.slow),
    ],
)
def test_stock_layers_train_and_pay_the_same_once_loaded(network, tmp_path):
    outcomes, daily = daily_tables()
    predictor = {"_target_": network, "covers": 0, "anchor": 1}
    run = diffins.train(
        outcomes, daily, data=DAILY, predictor=predictor, optimizer={"steps": 40}, **PLAIN, out=tmp_path / "run"
    )
    paid = diffins.load(tmp_path / "run", predictor=network).pay(daily, accept_extremes=True)
    np.testing.assert_array_equal(paid.payout, run.pay(daily, accept_extremes=True).payout)
    assert np.corrcoef(paid.predicted_loss, outcomes.loss)[0, 1] > 0.5


class FirstVariable(diffins.PredictorModule):
    def __call__(self, observation):
        return observation.standardised_series[0, 40]


def test_the_standardised_series_is_the_anomaly_over_the_variables_deviation():
    outcomes, daily = daily_tables()
    predictor = {"_target_": FirstVariable, "covers": 0}
    run = diffins.train(outcomes, daily, data=DAILY, predictor=predictor, method="two_stage", **PLAIN)
    zones = outcomes.zone.nunique()
    series = daily[DAILY["features"][0]].to_numpy().reshape(zones, len(outcomes) // zones, -1)
    anomalies, losses = series - series.mean(axis=1, keepdims=True), outcomes.loss.to_numpy().reshape(zones, -1)
    gain = np.sqrt(losses.std(axis=1) * losses.std(axis=1).mean())
    expected = losses.mean(axis=1)[:, None] + gain[:, None] * anomalies[..., 40] / anomalies.std()
    np.testing.assert_allclose(run.pay(daily, accept_extremes=True).predicted_loss, expected.ravel(), atol=1e-5)


class NoisyFeature(diffins.PredictorModule):
    """In training it sees the feature with noise of its own size, so least squares halves its weight."""

    weight: jax.Array = eqx.field(default_factory=lambda: jnp.zeros(()))

    def __call__(self, observation):
        noise = 0.0 if observation.key is None else jax.random.normal(observation.key)
        return self.weight * (observation.features[0] + noise)


def test_the_key_is_fresh_in_every_cell_and_step_and_absent_in_paying(table):
    table = table.assign(own=table.loss / table.groupby("zone").loss.transform("std"))
    run = diffins.train(table, data={"features": "own"}, predictor=NoisyFeature, method="two_stage", **PLAIN)
    predicted = run.pay(table).predicted_loss
    within = table.assign(predicted=predicted).groupby("zone")[["loss", "predicted"]].transform(lambda x: x - x.mean())
    assert np.polyfit(within.loss, within.predicted, 1)[0] == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(within.groupby(table.zone).corr().to_numpy(), 1)


def test_a_plain_module_with_dropout_is_given_a_key(table):
    def network(features, key):
        return eqx.nn.Sequential([eqx.nn.Dropout(0.2), eqx.nn.Linear(features, "scalar", key=key)])

    assert diffins.train(table, data=COLUMNS, predictor=network, **PLAIN).metrics["train"]["risk_reduction"] > 0.05


class FailsInTraining(diffins.PredictorModule):
    def __call__(self, observation):
        return observation.features[0] if observation.key is None else observation.weather


class HasNoGradient(diffins.PredictorModule):
    weight: jax.Array = eqx.field(default_factory=lambda: jnp.ones(()))

    def __call__(self, observation):
        return jax.lax.while_loop(lambda x: x < 10, lambda x: 2 * x, self.weight)


@pytest.mark.parametrize(
    ("predictor", "message"),
    [
        (FailsInTraining, r"AttributeError: .*'weather', at line \d+ of .*test_modules.py"),
        (HasNoGradient, "Reverse-mode differentiation"),
        (FirstVariable, "only where data.date is set"),
        (networks.Convolution, "under data.date, `series_shape`"),
    ],
)
def test_a_failure_inside_a_module_is_one_plain_error(table, predictor, message):
    with pytest.raises(diffins.InputError, match=message):
        diffins.train(table, data=COLUMNS, predictor=predictor, evaluate=NO_FOLDS)
