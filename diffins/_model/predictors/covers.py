"""A short index of named covers, such as degree days above 30 °C from 1 July to 15 August."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from ..._common.arrays import Array, Context
from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..index import LinearModule
from ..index.preprocessing import preprocessed
from .base import AbstractPredictor, FirstFit
from .regional import regional_ridge


class CoverWeights(LinearModule):
    """The weights vary by region and zone, but are never negative: worse weather never pays less."""

    weights: Float[Array, "terms covers"]

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return jnp.maximum(context["terms"] @ self.weights + context["own_weights"], 0.0)


class CoversPredictor(AbstractPredictor):
    name: str = "covers"

    closed_form: ClassVar[bool] = True
    covers_alone: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 2.0

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = preprocessed(panel, self)
        return regional_ridge(panel, index, index.transform.size, folds, self, CoverWeights)

    def check(self, panel: Panel) -> None:
        if panel.layout is None:
            raise InputError("predictor=covers needs weather by date. Give it as a second table, and set data.date.")
        if self.covers == 0:
            raise InputError("predictor=covers needs at least one cover. Raise predictor.covers.")
