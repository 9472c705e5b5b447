"""One set of weights for all zones."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..index import Index, LinearModule
from ..index.preprocessing import preprocessed
from ..index.ridge import Ridge
from .base import AbstractPredictor, FirstFit


class Linear(LinearModule):
    weights: Float[Array, " inputs"]

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return self.weights


class LinearPredictor(AbstractPredictor):
    name: str = "linear"

    closed_form: ClassVar[bool] = True
    sparse: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 0.1

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = preprocessed(panel, self)
        return shared_ridge(panel, index, folds, self, np.zeros((len(panel.sites), 0)))


def shared_ridge(
    panel: Panel, index: Index, folds: list[Fold], predictor: AbstractPredictor, membership: np.ndarray
) -> FirstFit:
    ridge = Ridge(
        panel,
        index,
        index.transform.size,
        np.ones((len(panel.sites), 1)),
        membership,
        folds,
        predictor.has_longer_normal(panel),
    )
    fit, index = ridge.fit(predictor.ridge, index=index)
    return FirstFit.of([replace(index, module=Linear(each[0])) for each in fit.weights], folds, fit.chosen)
