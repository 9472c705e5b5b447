"""The scales in which the learner and the LP work, so that their numbers are of order 1 whatever the currency."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array
from .._data.tallies import Summary, ZoneMeans
from .contracts import Contracts

_LEAST_SPREAD = 0.02  # a zone whose losses never vary still needs a smoothing above zero


def loss_unit_of(panel: ZoneMeans) -> Any:
    typical = panel.average(panel.losses.deviation)
    return typical + (typical == 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scales:
    """`index = (predicted loss − centre) / stretch`, and `loss = loss_unit · standardised loss`."""

    loss_unit: float
    spread: np.ndarray  # of each zone's losses, in units of money
    payout_unit: np.ndarray  # the unit of each zone's slope and limit, likewise
    centre: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, panel: ZoneMeans, predicted: Summary, pooled: bool, max_premium: Any = np.inf) -> "Scales":
        """On the host, or inside a program."""
        xp, loss_unit = predicted.mean.__array_namespace__(), loss_unit_of(panel)
        spread, stretch = xp.maximum(panel.losses.deviation / loss_unit, _LEAST_SPREAD), predicted.deviation
        payout_unit = spread
        if pooled:  # one yardstick, so that under a common contract a zone whose index moves less is paid less
            stretch = spread * xp.sqrt(panel.average((stretch / spread) ** 2))
            # Zones want cover in proportion to their losses. Those that the premium cap holds back afford the same.
            payout_unit = xp.minimum(spread, max_premium / loss_unit)
        payout_unit = payout_unit * panel.average(spread) / panel.average(payout_unit)
        return cls(loss_unit, spread, payout_unit, predicted.mean, xp.where(stretch > 0, stretch, loss_unit))

    def index(self, predicted: Float[Array, "zones ..."]) -> Float[Array, "zones ..."]:
        """For predicted losses with zones first."""
        along = (..., *(None,) * (predicted.ndim - 1))
        return (predicted - self.centre[along]) / self.stretch[along]

    def contracts(self, shape: np.ndarray, base: np.ndarray, cap: float, limited: bool) -> Contracts:
        """From each zone's standardised trigger, log slopes, log lengths and log limit, and any flat sum."""
        pieces = shape.shape[1] // 2
        shape, stretch = shape.astype(np.float64), self.stretch[:, None]
        slopes = np.exp(shape[:, 1 : 1 + pieces]) * self.loss_unit * self.payout_unit[:, None] / stretch
        starts = np.cumsum(np.hstack([shape[:, :1], np.exp(shape[:, 1 + pieces : -1])]), axis=1)
        starts = self.centre[:, None] + stretch * starts
        return Contracts(
            slopes[:, 0],
            self.loss_unit * self.spread * base - slopes[:, 0] * starts[:, 0],
            np.minimum(self.loss_unit * self.payout_unit * np.exp(shape[:, -1]), cap)
            if limited
            else np.full(len(base), cap),
            starts[:, 1:],
            slopes[:, 1:],
            np.ones(len(base)),
        )
