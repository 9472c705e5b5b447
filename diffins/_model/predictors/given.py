"""No predictor: the one feature is already the predicted loss."""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context
from ..._common.errors import InputError, listing
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..index import Anomalies, Index, LinearModule
from .base import AbstractPredictor, FirstFit


class Given(LinearModule):
    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return np.ones(1, np.float32)


class GivenPredictor(AbstractPredictor):
    name: str = "given"

    closed_form: ClassVar[bool] = True
    trainable: ClassVar[bool] = False

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        sites = len(panel.sites)
        index = Index(Anomalies(np.zeros((sites, 1, 1)), np.eye(1)), Given(), np.zeros(sites), np.ones(sites), {}, None)
        return FirstFit(index, [(fold, index) for fold in folds])

    def check(self, panel: Panel) -> None:
        if len(panel.feature_names) != 1:
            raise InputError(
                f"predictor=given takes one feature, the predicted loss, but data.features gives "
                f"{listing(panel.feature_names)}. Name just that column."
            )

    def caveat(self, panel: Panel, scored: np.ndarray) -> str:
        return (
            "diffins cannot know how a given index was made. If it was fitted or chosen on these same periods, its "
            "figures are not held out, and even noise can seem to help. Give diffins the index's raw inputs with "
            "another predictor, or use only periods later than those that the index was made on."
        )
