"""A linear index plus a small network."""

from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Scalar
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._settings import Count
from ..index import Index, Observation, PredictorModule
from ..index.preprocessing import standardised
from ..index.regions import Regions
from .base import AbstractPredictor, FirstFit
from .linear import Linear, shared_ridge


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
    name: str = "mlp"
    width: Count = 16
    depth: Count = 1

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = standardised(panel, self)
        membership = Regions.membership(panel, index.transform)
        linear = shared_ridge(panel, replace(index, context={"regions": membership}), folds, self, membership)
        inner = [(fold, self._around(each, each.module, seed)) for fold, each in linear.inner]
        return FirstFit(self._around(linear.index, linear.index.module, seed), inner, linear.chosen)

    def another_start(self, panel: Panel, first: Index, seed: int) -> Index:
        return self._around(first, first.module.linear, seed)

    def _around(self, index: Index, linear: Linear, seed: int) -> Index:
        """The last layer starts at zero, so the index starts as the linear one."""
        random = np.random.default_rng(seed)
        sizes = [len(linear.weights), *[self.width] * self.depth]
        hidden = [random.normal(size=(fan_in, fan_out)) / np.sqrt(fan_in) for fan_in, fan_out in pairwise(sizes)]
        biases = [*(0.5 * random.normal(size=self.width) for _ in hidden), np.zeros(())]
        from_context = np.zeros((index.context["regions"].shape[1], self.width))
        return replace(index, module=MLP(linear, from_context, [*hidden, np.zeros(self.width)], biases))
