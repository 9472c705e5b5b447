"""Piecewise-linear contracts: what each zone is paid for a predicted loss."""

from dataclasses import dataclass, replace

import numpy as np

from .._common.arithmetic import ratio


@dataclass(frozen=True)
class Contracts:
    """Each zone's payout starts along `slope · x + intercept`, and takes `slopes[k]` from `knots[k]` on.

    It is never below 0, nor above the zone's `cap`.
    """

    slope: np.ndarray  # (zones,)
    intercept: np.ndarray  # (zones,)
    cap: np.ndarray  # (zones,)
    knots: np.ndarray  # (zones, pieces − 1), rising, above the trigger
    slopes: np.ndarray  # (zones, pieces − 1)

    @classmethod
    def ramps(cls, slope: np.ndarray, intercept: np.ndarray, cap: float | np.ndarray) -> "Contracts":
        return cls(slope, intercept, cap + np.zeros(len(slope)), np.empty((len(slope), 0)), np.empty((len(slope), 0)))

    def line(self, predicted: np.ndarray) -> np.ndarray:
        """The payout before it is clipped, for predicted losses with zones on the first axis."""
        along = (slice(None), *(None,) * (predicted.ndim - 1))
        line = self.slope[along] * predicted + self.intercept[along]
        for knot, bend in zip(self.knots.T, self._bends.T, strict=True):
            line += bend[along] * np.maximum(predicted - knot[along], 0.0)
        return line

    def payout(self, predicted: np.ndarray) -> np.ndarray:
        return np.clip(self.line(predicted), 0.0, self.cap.reshape(-1, *[1] * (predicted.ndim - 1)))

    @property
    def _bends(self) -> np.ndarray:
        return np.diff(self.slopes, axis=1, prepend=self.slope[:, None])

    @property
    def trigger(self) -> np.ndarray:
        """The predicted loss above which a zone is paid; infinite where it has no cover."""
        flat = np.where(self.intercept > 0, -np.inf, np.inf)
        return np.where(self.slope > 0, ratio(-self.intercept, self.slope), flat) + 0.0

    @property
    def exit(self) -> np.ndarray:
        """The predicted loss at which the payout reaches the cap."""
        reached = np.where(self.slope > 0, ratio(self.cap - self.intercept, self.slope), np.inf)
        for knot, slope in zip(self.knots.T, self.slopes.T, strict=True):
            beyond = np.where(slope > 0, knot + ratio(self.cap - self.line(knot), slope), np.inf)
            reached = np.where(reached <= knot, reached, beyond)
        return reached

    def scaled(self, factor: np.ndarray) -> "Contracts":
        """The same triggers and exits, with each zone's payouts multiplied. 0 withdraws the cover."""
        slope, intercept = self.slope * factor, self.intercept * factor + 0.0
        return Contracts(slope, intercept, self.cap * factor, self.knots, self.slopes * factor[:, None])

    def with_trigger(self, trigger: np.ndarray) -> "Contracts":
        """The same shapes, slid along the predicted loss."""
        trigger = np.where(self.slope > 0, trigger, 0.0)
        shift = trigger - ratio(-self.intercept, self.slope)
        return replace(self, intercept=-self.slope * trigger + 0.0, knots=self.knots + shift[:, None])

    def take(self, zones: np.ndarray) -> "Contracts":
        return Contracts(
            self.slope[zones], self.intercept[zones], self.cap[zones], self.knots[zones], self.slopes[zones]
        )
