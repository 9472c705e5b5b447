"""Small networks on the season's weather, trained here or taken from a checkpoint, beside a linear index."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..._common.errors import InputError
from ..._common.options import recast
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._reading.layout import network_lacks
from ..checkpoint import Checkpoint
from ..evidence import PriorSkill
from ..index import Index
from ..index.preprocessing import standardised
from ..network import PerilNetwork, SeasonPerils, WithNetworks, joined, networks_share
from .base import AbstractPredictor, FirstFit, LeastSquares
from .regional import Regional, RegionalPredictor


class NetworksAndRidge(AbstractPredictor):
    closed_form: ClassVar[bool] = True
    weight_decay: ClassVar[float] = RegionalPredictor.weight_decay
    # The networks' share of the index, before the inner folds are looked at.
    usual_share: ClassVar[float] = 0.5

    def check(self, panel: Panel) -> None:
        if need := network_lacks(panel.layout, panel.coordinates is not None):
            raise InputError(f"predictor={self.name} needs {need}.")

    def ridge_fit(self, panel: Panel, folds: list[Fold]) -> FirstFit:
        return recast(self, RegionalPredictor).start(panel, folds, 0)

    def with_ridge(self, panel: Panel, ridge: FirstFit, transform: WithNetworks, unseen_by: np.ndarray) -> FirstFit:
        """`unseen_by` has a row for each inner fold, with the weights of the networks that were not trained on it."""
        folds, indexes = [fold for fold, _ in ridge.inner], ridge.indexes
        weights = [*unseen_by, np.full(len(transform.networks), 1 / len(transform.networks))]

        def at(share: float) -> FirstFit:
            mixed = [joined(index, transform, share * own) for index, own in zip(indexes, weights, strict=True)]
            return FirstFit.of(mixed, folds, ridge.chosen | {"network_share": share})

        if not folds:
            return at(self.usual_share)
        of_ridge, of_networks = (at(share).unseen_and_fitted(panel)[0] for share in (0.0, 1.0))
        return at(networks_share(panel, of_ridge, of_networks, ridge.index.gain[panel.site], self.usual_share))


class SequencePredictor(NetworksAndRidge):
    """A bag of small networks on the season's weather, averaged with the regional ridge."""

    name = "sequence"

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


UNTESTED = (
    "These contracts are UNTESTED here. With no yields or losses, nothing shows that the index follows these zones' "
    "harvests, or that the cover helps. Only the premiums rest on local data, which is the weather."
)


class PretrainedPredictor(NetworksAndRidge):
    """A checkpoint's networks as they stand, with as much of a local ridge as the inner folds speak for."""

    name = "pretrained"
    checkpoint: Any = "summer_crops"  # a shipped name or a folder, which a job opens as a `Checkpoint`
    covers: int = 0  # a search would be left to the few local years

    needs_outcomes: ClassVar[bool] = False
    usual_share: ClassVar[float] = 1.0
    # A cautious guess at the share of its correlation that a checkpoint keeps elsewhere. Crops and farming differ so
    # much that it counts only as this many local periods.
    transfer: ClassVar[float] = 0.8
    prior_periods: ClassVar[int] = 10

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        networks = self.checkpoint.networks
        alike = np.full(len(networks), 1 / len(networks))
        ridge = self.ridge_fit(panel, folds) if panel.has_outcomes else self._no_ridge(panel)
        transform = WithNetworks.of(panel, ridge.index.transform, SeasonPerils.of(panel), networks)
        fit = self.with_ridge(panel, ridge, transform, np.tile(alike, (len(ridge.inner), 1)))
        periods = 1.0 * self.prior_periods * fit.chosen["network_share"]
        return replace(fit, prior=PriorSkill(self.transfer * self.checkpoint.correlation, periods))

    def _no_ridge(self, panel: Panel) -> FirstFit:
        """Every zone is taken to have the losses of the checkpoint's typical one."""
        index, ones = standardised(panel, self), np.ones(len(panel.sites))
        context = {"terms": ones[:, None], "own_weights": 0 * ones[:, None]}
        level, gain = self.checkpoint.mean_loss * ones, self.checkpoint.loss_spread * ones
        module = Regional(np.zeros((1, index.transform.size)))
        return FirstFit(replace(index, module=module, level=level, gain=gain, context=context), [])

    @property
    def prior_ramp(self) -> tuple[float, float, float] | None:
        return self.checkpoint.ramp

    def warnings(self, panel: Panel) -> list[str]:
        return self.checkpoint.climate_warnings(panel)

    def caveat(self, panel: Panel, scored: np.ndarray) -> str | None:
        if not isinstance(self.checkpoint, Checkpoint):  # a stored run has only its name, and has the caveat already
            return None
        return self.checkpoint.overlap(panel, scored) if panel.has_outcomes else UNTESTED
