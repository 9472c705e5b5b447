"""Piecewise-linear contracts, and the scales that make their terms of order 1 whatever the currency."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._common.arrays import Array, PerCell, namespace, ratio
from .._data.device_panel import Summary, ZoneMeans
from .._runtime import ByCell, ZoneArray, exactly_over_zones

_NOISE = 1e-6  # of the zone's largest payout
FRANCHISE_TIE = 1e-5


@jax.tree_util.register_dataclass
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
    quote_factor: np.ndarray  # (zones,): what the mean payout in training is multiplied by for the premium
    franchise: np.ndarray | None = None  # (zones,): a smaller payout is not made

    @classmethod
    def ramps(cls, slope: np.ndarray, intercept: np.ndarray, cap: float | np.ndarray) -> "Contracts":
        none = np.empty((len(slope), 0))
        return cls(slope, intercept, cap + np.zeros(len(slope)), none, none, np.ones(len(slope)))

    def line(self, predicted: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
        """The payout before it is clipped. The leading axes of the predicted losses are those of the terms."""
        along = (..., *(None,) * (predicted.ndim - self.slope.ndim))
        line, earlier = self.slope[along] * predicted + self.intercept[along], self.slope
        for piece in range(self.knots.shape[-1]):
            knot, slope = self.knots[..., piece], self.slopes[..., piece]
            line, earlier = line + (slope - earlier)[along] * (predicted - knot[along]).clip(0.0), slope
        return line

    def payout(self, predicted: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
        """Give the payout, for NumPy and JAX arrays alike."""
        along = (..., *(None,) * (predicted.ndim - self.cap.ndim))
        payout = self.line(predicted).clip(0.0, self.cap[along])
        return payout if self.franchise is None else beyond_franchise(payout, self.franchise[along])

    def with_franchise(self, franchise: Any) -> "Contracts":
        return replace(self, franchise=np.full(self.cap.shape[0], franchise)) if np.any(franchise) else self

    def payouts(self, predicted: ZoneArray, zone: np.ndarray | None = None, seasons: Any = None) -> "Payouts":
        """Pay all cells. Each (zone, unit) holds the contract that `zone` gives, or else that of its own zone.

        A caller that prices many contracts gives the predictions' simulated `seasons`, so that they are made once.
        """
        held = self.take(np.arange(len(self.slope))[:, None] if zone is None else zone)
        return Payouts(cell_payouts(predicted, held), predicted, held, seasons)

    def bounds(self, predicted: Any) -> tuple[Any, Any]:
        """The LP's convex bounds on the payouts: what it charges for, and what it credits."""
        return _bounds(predicted, self)

    @property
    def trigger(self) -> np.ndarray:
        """The predicted loss above which a zone is paid; infinite where it has no cover."""
        xp = namespace(self.slope)
        flat = xp.where(self.intercept > 0, -np.inf, np.inf)
        return xp.where(self.slope > 0, ratio(-self.intercept, self.slope), flat) + 0.0

    @property
    def exit(self) -> np.ndarray:
        """The predicted loss at which the payout reaches the cap."""
        return self.reaching(self.cap)

    def reaching(self, payout: np.ndarray) -> np.ndarray:
        xp = namespace(self.slope)
        reached = xp.where(self.slope > 0, ratio(payout - self.intercept, self.slope), np.inf)
        for knot, slope in zip(xp.unstack(self.knots, axis=-1), xp.unstack(self.slopes, axis=-1), strict=True):
            beyond = xp.where(slope > 0, knot + ratio(payout - self.line(knot), slope), np.inf)
            reached = xp.where(reached <= knot, reached, beyond)
        return reached

    def scaled(self, factor: np.ndarray) -> "Contracts":
        """The same triggers and exits, with each zone's payouts multiplied. 0 withdraws the cover."""
        slope, slopes, cap = self.slope * factor, self.slopes * factor[:, None], self.cap * factor
        return replace(self, slope=slope, intercept=self.intercept * factor + 0.0, cap=cap, slopes=slopes)

    def with_trigger(self, trigger: np.ndarray) -> "Contracts":
        """The same shapes, slid along the predicted loss."""
        trigger = np.where(self.slope > 0, trigger, 0.0)
        shift = trigger - ratio(-self.intercept, self.slope)
        return replace(self, intercept=-self.slope * trigger + 0.0, knots=self.knots + shift[:, None])

    def take(self, zones: np.ndarray) -> "Contracts":
        return jax.tree.map(lambda terms: terms[zones], self)


def beyond_franchise(payout: Any, franchise: Any) -> Any:
    """A payout that misses the franchise only by rounding is paid as that."""
    return (payout >= (1 - FRANCHISE_TIE) * franchise) * payout.clip(franchise)


class Payouts(ZoneArray):
    """Payouts that know what they came from, and so can be priced on seasons that have not happened."""

    def __init__(self, cells: ZoneArray, predicted: ZoneArray, contracts: Contracts, seasons: Any) -> None:
        vars(self).update(vars(cells))
        self.predicted, self.contracts, self.seasons = predicted, contracts, seasons  # with terms for each (zone, unit)


def is_paid(payouts: PerCell) -> Bool[Array, "zones units periods"]:
    """Flag the paid ones of a block's cells.

    Rounding noise, as under a trigger of −3e-10 on an index that is often 0, is no payout.
    """
    return payouts > _NOISE * payouts.max(axis=(1, 2), keepdims=True) + _NOISE**2


@exactly_over_zones
def cell_payouts(predicted: PerCell, contracts: Contracts) -> ByCell:
    return ByCell(contracts.payout(predicted))


@exactly_over_zones
def _bounds(predicted: PerCell, contracts: Contracts) -> ByCell:
    line = contracts.line(predicted)
    return ByCell((line.clip(0.0), line.clip(None, contracts.cap[:, None, None])))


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
        """Work out the scales, on the host, or inside a program."""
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
        """Standardise the index, for predicted losses with zones first."""
        along = (..., *(None,) * (predicted.ndim - 1))
        return (predicted - self.centre[along]) / self.stretch[along]

    def contracts(self, shape: np.ndarray, base: np.ndarray, cap: float, limited: bool) -> Contracts:
        """Write the contracts from each zone's standardised trigger, log slopes, log lengths and log limit, and any
        flat sum.
        """
        xp, pieces = namespace(shape), shape.shape[1] // 2
        shape, stretch = shape.astype(float), self.stretch[:, None]
        slopes = xp.exp(shape[:, 1 : 1 + pieces]) * self.loss_unit * self.payout_unit[:, None] / stretch
        starts = xp.cumsum(xp.hstack([shape[:, :1], xp.exp(shape[:, 1 + pieces : -1])]), axis=1)
        starts = self.centre[:, None] + stretch * starts
        intercept = self.loss_unit * self.spread * base - slopes[:, 0] * starts[:, 0]
        caps = xp.full(len(base), cap)
        if limited:
            caps = xp.minimum(self.loss_unit * self.payout_unit * xp.exp(shape[:, -1]), cap)
        return Contracts(slopes[:, 0], intercept, caps, starts[:, 1:], slopes[:, 1:], xp.ones(len(base)))
