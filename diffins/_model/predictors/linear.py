"""Predictors that all zones share: a given prediction, one set of weights, and those weights plus a small network."""

from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._common.arrays import Array, Context, Scalar
from ..._common.errors import InputError, listing
from ..._common.options import Count
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..evidence import evidence
from ..index import Anomalies, Index, LinearModule, Observation, PredictorModule
from ..index.preprocessing import preprocessed, standardised
from ..index.regions import Regions
from ..index.ridge import Ridge
from .base import AbstractPredictor, FirstFit


class Given(LinearModule):
    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return np.ones(1, np.float32)


class GivenPredictor(AbstractPredictor):
    """No predictor: the one feature is already the predicted loss."""

    name = "given"

    closed_form: ClassVar[bool] = True
    trainable: ClassVar[bool] = False

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        zero = np.zeros(panel.site_shape)
        index = Index(Anomalies(np.zeros((*zero.shape, 1, 1)), np.eye(1)), Given(), zero, zero + 1, {}, None)
        return FirstFit(index, [(fold, index) for fold in folds])

    def check(self, panel: Panel) -> None:
        if len(panel.feature_names) != 1:
            raise InputError(
                f"predictor=given takes one feature, the predicted loss, but data.features gives "
                f"{listing(panel.feature_names)}. Name just that column."
            )

    def warnings(self, panel: Panel) -> list[str]:
        found = evidence(panel, self.start(panel, [], 0).index.predict(panel.weather))
        if found.strength > -2:
            return []
        return [
            f"The sign of {panel.feature_names[0]!r} seems reversed: it is high when losses are low, with a mean "
            f"correlation of {panel.average(found.correlation):.2f}. predictor=given takes a predicted loss, and pays "
            "when that is high. Give its negative, or use predictor=linear."
        ]

    def caveat(self, panel: Panel, scored: np.ndarray) -> str:
        return (
            "diffins cannot know how a given index was made. If it was fitted or chosen on these same periods, its "
            "figures are not held out, and even noise can seem to help. Give diffins the index's raw inputs with "
            "another predictor, or use only periods later than those that the index was made on."
        )


class Linear(LinearModule):
    weights: Float[Array, " inputs"]

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return self.weights


class LinearPredictor(AbstractPredictor):
    name = "linear"

    closed_form: ClassVar[bool] = True
    sparse: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 0.1

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = preprocessed(panel, self)
        return shared_ridge(panel, index, folds, self, np.zeros((*panel.site_shape, 0)))


def shared_ridge(
    panel: Panel, index: Index, folds: list[Fold], predictor: AbstractPredictor, membership: np.ndarray
) -> FirstFit:
    terms = np.ones((*panel.site_shape, 1))
    ridge = Ridge(panel, index, index.transform.size, terms, membership, folds, predictor.has_longer_normal(panel))
    fit, index = ridge.fit(predictor.ridge, index=index)
    return FirstFit.of([replace(index, module=Linear(each[0])) for each in fit.weights], folds, fit.chosen)


class MLP(PredictorModule):
    """The network's first layer also sees the site's membership of each region."""

    linear: Linear
    from_context: Float[Array, "regions width"]
    weights: list[Float[Array, "..."]]
    biases: list[Float[Array, "..."]]

    def __call__(self, observation: Observation) -> Scalar:
        bias = observation.context["regions"] @ self.from_context + self.biases[0]
        layer = observation.features @ self.weights[0] + bias
        for weights, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            layer = jax.nn.relu(layer) @ weights + bias
        return self.linear(observation) + layer


class MLPPredictor(AbstractPredictor):
    name = "mlp"
    width: Count = 16
    depth: Count = 1

    draws_weights: ClassVar[bool] = True

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = standardised(panel, self)
        membership = Regions.membership(panel, index.transform)
        linear = shared_ridge(panel, replace(index, context={"regions": membership}), folds, self, membership)
        inner = [(fold, self._around(each, each.module, seed)) for fold, each in linear.inner]
        return FirstFit(self._around(linear.index, linear.index.module, seed), inner, linear.chosen)

    def membership(self, panel: Panel) -> np.ndarray:
        return Regions.membership(panel, standardised(panel, self).transform)

    def another_start(self, panel: Panel, first: Index, seed: int) -> Index:
        return self._around(first, first.module.linear, seed)

    def redrawn(self, index: Index, key: PRNGKeyArray) -> Index:
        """The hidden weights are normal around 0, so random signs give another draw of them."""
        *hidden, last = index.module.weights
        keys = jax.random.split(key, len(hidden))
        hidden = [each * jax.random.rademacher(own, each.shape) for each, own in zip(hidden, keys, strict=True)]
        return replace(index, module=replace(index.module, weights=[*hidden, last]))

    def _around(self, index: Index, linear: Linear, seed: int) -> Index:
        """The last layer starts at zero, so the index starts as the linear one."""
        random = np.random.default_rng(seed)
        sizes = [len(linear.weights), *[self.width] * self.depth]
        hidden = [random.normal(size=(fan_in, fan_out)) / np.sqrt(fan_in) for fan_in, fan_out in pairwise(sizes)]
        biases = [*(0.5 * random.normal(size=self.width) for _ in hidden), np.zeros(())]
        from_context = np.zeros((index.context["regions"].shape[-1], self.width))
        return replace(index, module=MLP(linear, from_context, [*hidden, np.zeros(self.width)], biases))
