"""The scales in which the learner and the LP work, so that their numbers are of order 1 whatever the currency."""

from dataclasses import dataclass

import numpy as np

from .._data.panel import Panel
from .contracts import Contracts

_LEAST_SPREAD = 0.02  # a zone whose losses never vary still needs a smoothing above zero


@dataclass(frozen=True)
class Scales:
    """`index = (predicted loss − centre) / stretch`, and `loss = money · standardised loss`."""

    money: float
    spread: np.ndarray  # of each zone's losses, in units of money
    cover: np.ndarray  # the unit of each zone's slope and limit, likewise
    centre: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, panel: Panel, predicted: np.ndarray, pooled: bool, max_premium: float | None = None) -> "Scales":
        deviation = panel.zone_deviation(panel.loss)
        money = float(deviation[panel.known].mean()) or 1.0
        spread = np.maximum(deviation / money, _LEAST_SPREAD)
        stretch = panel.zone_deviation(predicted)
        if pooled:  # one yardstick, so that under a common contract a zone whose index moves less is paid less
            stretch = spread * np.sqrt(np.mean((stretch / spread)[panel.known] ** 2))
        # Zones want cover in proportion to their losses. Those that the premium cap holds back afford the same.
        cover = np.minimum(spread, max_premium / money) if pooled and max_premium else spread
        cover = cover * spread[panel.known].mean() / cover[panel.known].mean()
        return cls(money, spread, cover, panel.zone_mean(predicted), np.where(stretch > 0, stretch, money))

    def index(self, predicted: np.ndarray) -> np.ndarray:
        return (predicted - self.centre[:, None, None]) / self.stretch[:, None, None]

    def contracts(self, shape: np.ndarray, base: np.ndarray, cap: float, limited: bool) -> Contracts:
        """From each zone's standardised trigger, log slopes, log lengths and log limit, and any flat sum."""
        pieces = shape.shape[1] // 2
        shape, stretch = shape.astype(np.float64), self.stretch[:, None]
        slopes = np.exp(shape[:, 1 : 1 + pieces]) * self.money * self.cover[:, None] / stretch
        starts = np.cumsum(np.hstack([shape[:, :1], np.exp(shape[:, 1 + pieces : -1])]), axis=1)
        starts = self.centre[:, None] + stretch * starts
        return Contracts(
            slopes[:, 0],
            self.money * self.spread * base - slopes[:, 0] * starts[:, 0],
            np.minimum(self.money * self.cover * np.exp(shape[:, -1]), cap) if limited else np.full(len(base), cap),
            starts[:, 1:],
            slopes[:, 1:],
        )
