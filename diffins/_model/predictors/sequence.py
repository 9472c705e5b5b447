"""A bag of small networks on the season's weather, averaged with the regional ridge."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._reading.layout import network_lacks
from ..index import Index
from ..sequence.joined import WithNetworks, joined, networks_share
from ..sequence.network import PerilNetwork
from ..sequence.perils import SeasonPerils
from .base import AbstractPredictor, FirstFit, LeastSquares
from .regional import RegionalPredictor


class NetworksAndRidge(AbstractPredictor):
    closed_form: ClassVar[bool] = True
    weight_decay: ClassVar[float] = RegionalPredictor.weight_decay
    # The networks' share of the index, before the inner folds are looked at.
    usual_share: ClassVar[float] = 0.5

    def check(self, panel: Panel) -> None:
        if need := network_lacks(panel.layout, panel.coordinates is not None):
            raise InputError(f"predictor={self.name} needs {need}.")

    def ridge_fit(self, panel: Panel, folds: list[Fold]) -> FirstFit:
        shared = {key: getattr(self, key) for key in ("ridge", "scaling", "components")}
        return RegionalPredictor(**shared).start(panel, folds, 0)

    def with_ridge(self, panel: Panel, ridge: FirstFit, transform: WithNetworks, unseen_by: np.ndarray) -> FirstFit:
        """`unseen_by` has a row for each inner fold, with the weights of the networks that were not trained on it."""
        folds, indexes = [fold for fold, _ in ridge.inner], [*(index for _, index in ridge.inner), ridge.index]
        weights = [*unseen_by, np.full(len(transform.networks), 1 / len(transform.networks))]

        def at(share: float) -> FirstFit:
            mixed = [joined(index, transform, share * own) for index, own in zip(indexes, weights, strict=True)]
            return FirstFit.of(mixed, folds, ridge.chosen | {"network_share": share})

        if not folds:
            return at(self.usual_share)
        of_ridge, of_networks = (at(share).unseen_and_fitted(panel)[0] for share in (0.0, 1.0))
        return at(networks_share(panel, of_ridge, of_networks, ridge.index.gain[panel.site], self.usual_share))


class SequencePredictor(NetworksAndRidge):
    name: str = "sequence"

    trains_networks: ClassVar[bool] = True

    def start_with(self, least_squares: LeastSquares, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        """Each network leaves one inner fold out, so the bag gives predictions of unseen periods at no further cost."""
        ridge, perils = self.ridge_fit(panel, folds), SeasonPerils.of(panel)
        index = replace(ridge.index, transform=perils, context={})
        networks = bag_of_networks(least_squares, panel, index, folds, seed)
        transform = WithNetworks.of(panel, ridge.index.transform, perils, networks)
        return self.with_ridge(panel, ridge, transform, np.eye(len(folds)))


def bag_of_networks(
    least_squares: LeastSquares, panel: Panel, index: Index, folds: list[Fold], seed: int
) -> list[PerilNetwork]:
    same_losses = replace(panel, yields=None)
    parts = [same_losses.only(fold.train) for fold in folds] or [panel]
    starts = (replace(index, module=PerilNetwork.untrained(seed + number)) for number in range(len(parts)))
    return [index.module for index in least_squares(list(zip(parts, starts, strict=True)))]
