"""A Flax NNX module as the predictor. `make test` installs Flax."""

import equinox as eqx
import numpy as np
import pytest
from helpers import COLUMNS, NO_FOLDS

import diffins

nnx = pytest.importorskip("flax.nnx")


QUICK = {"data": COLUMNS, "optimizer": {"steps": 40}, "evaluate": NO_FOLDS}


class Network(nnx.Module):
    def __init__(self, features, rngs, dropout=0.1):
        self.hidden, self.output = nnx.Linear(features, 4, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)
        self.dropout = nnx.Dropout(dropout, rngs=rngs)

    def __call__(self, features):
        return self.output(self.dropout(nnx.tanh(self.hidden(features))))


class Twin(eqx.Module):
    weights: list

    def __call__(self, features):
        return nnx.tanh(features @ self.weights[0] + self.weights[1]) @ self.weights[2] + self.weights[3]


def test_a_flax_module_trains_as_its_equinox_twin_does_and_is_left_unchanged(table):
    given = Network(6, nnx.Rngs(0), dropout=0)
    twin = Twin([each[...] for layer in (given.hidden, given.output) for each in (layer.kernel, layer.bias)])
    flax, equinox = (diffins.train(table, predictor={"_target_": x, "anchor": 1}, **QUICK) for x in (given, twin))
    assert flax.contracts.premium.min() > 0
    np.testing.assert_allclose(flax.pay(table).payout, equinox.pay(table).payout, atol=1e-3)
    np.testing.assert_allclose(flax.predictor.merged().hidden.kernel[...], equinox.predictor.weights[0], atol=1e-3)
    assert np.array_equal(given.hidden.kernel[...], twin.weights[0])


def test_a_class_with_dropout_pays_the_same_once_loaded(table, tmp_path):
    run = diffins.train(table, predictor={"_target_": Network, "anchor": 1}, out=tmp_path / "run", **QUICK)
    assert run.pay(table).payout.max() > 0
    assert diffins.load(tmp_path / "run", predictor=Network).pay(table).equals(run.pay(table))
