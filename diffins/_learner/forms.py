"""The forms that a trained contract can have. Each says how its terms start, pay, stay in bounds and are written.

A zone's terms are the common ones plus its own departure, and all are of order 1.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, namespace
from .._common.smoothing import hinge, repeated
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._model import Contracts, Problem, Scales
from .._runtime import Summed, over_zones
from ..losses import smooth_payout
from .state import Hyperparameters, Terms, Zones

Due: TypeAlias = tuple[PerCell, PerCell]  # what the insurer is charged for, and what the farmer is credited with


class FirstRamp(NamedTuple):
    """What the contract that all zones start from is made of."""

    trigger: Scalar
    steepest: Scalar
    length: Scalar  # 0 where the limit starts out of the way
    max_premium: Scalar  # infinite where it sets no unit for the payouts


class FirstTerms(NamedTuple):
    common: Float[Array, " terms"]
    departures: Terms
    trigger: Scalar  # of a ramp that pays about the same
    slopes: PerZone


@dataclass(frozen=True)
class Ramps:
    """Ramps end to end. The terms are a trigger, and the logs of the slopes, all lengths but the last, and a limit."""

    pieces: int
    learns_limit: bool
    flat_sums: bool = False  # whether a zone may be paid in every period, which with gaps can even out the portfolio

    is_surrogate: ClassVar[bool] = False
    index_is_money: ClassVar[bool] = False
    # Of a slope or length. Below, the gradient in the log vanishes; above, float32 loses the ramp.
    least_log, most_log = -7.0, 6.0

    @classmethod
    def of(cls, panel: Panel, problem: Problem, joint: bool) -> Self:
        contract, is_uneven = problem.contract, panel.has_gaps or panel.has_weather is not None
        flat_sums = contract.pooling == 0 and is_uneven and not joint and not contract.limits_frequency
        return cls(contract.pieces, contract.limit == "learned" and not cls.is_surrogate, flat_sums)

    def first(self, panel: DevicePanel, ramp: FirstRamp, zones: Zones, hyper: Hyperparameters) -> FirstTerms:
        """Start from a common ramp whose mean payout is within the premium limit."""
        cost = _cost_at_unit_slope(panel.record, zones.inputs, zones.payout_unit, trigger=ramp.trigger)
        affordable = jnp.minimum(hyper.max_premium, hyper.budget) / jnp.maximum(cost, 1e-9)
        slope = jnp.clip(affordable, np.exp(self.least_log), ramp.steepest)
        limit = jnp.where(ramp.length > 0, slope * ramp.length, hyper.cap * panel.largest(1 / zones.payout_unit))
        lengths = [np.log(2 / self.pieces)] * (self.pieces - 1)
        common = jnp.array([ramp.trigger, *[jnp.log(slope)] * self.pieces, *lengths, jnp.log(limit)])
        under_the_cap = jnp.minimum(jnp.log(hyper.cap / zones.payout_unit / limit), 0.0)
        departures = jnp.outer(under_the_cap, np.eye(len(common))[-1])
        return FirstTerms(common, departures, ramp.trigger, slope * zones.payout_unit)

    def payouts(self, terms: Terms, index: PerCell, zones: Zones, cap: Scalar, width: Scalar) -> Due:
        (start, flat_sum), sizes = self._split_trigger(terms[:, 0], zones.lowest), jnp.exp(terms[:, 1:].T)
        slopes, lengths = zones.payout_unit * sizes[: self.pieces], sizes[self.pieces : -1]
        limit = zones.payout_unit * sizes[-1] if self.learns_limit else jnp.full_like(start, cap)
        paid_so_far = jnp.minimum(flat_sum * zones.spread, limit)
        payout = repeated(paid_so_far, index) if self.flat_sums else 0.0
        # Corners are rounded in the index, so that a contract with no slope pays nothing.
        for piece, slope in enumerate(slopes):
            to_limit = (limit - paid_so_far) / slope
            length = jnp.minimum(lengths[piece], to_limit) if piece < self.pieces - 1 else to_limit
            ramp = smooth_payout(index, 1.0, -repeated(start, index), repeated(length, index), smoothing=width)
            payout += repeated(slope, index) * ramp
            start, paid_so_far = start + length, paid_so_far + slope * length
        return payout, payout

    @classmethod
    def within(cls, terms: Terms, cap: PerZone) -> Terms:
        """Bound the logs. The `cap` on the limit is in each zone's payout unit."""
        logs = jnp.clip(terms[:, 1:], cls.least_log, cls.most_log)
        return jnp.column_stack([terms[:, 0], logs[:, :-1], jnp.minimum(logs[:, -1], jnp.log(cap))])

    def clipped(self, terms: Terms, zones: Zones, hyper: Hyperparameters) -> Terms:
        """Keep the terms where they feel a gradient, so that a zone which lost its cover can win it back."""
        # Under a franchise, payment begins this far above the trigger.
        gap = 0.0 if hyper.franchise is None else hyper.franchise / (zones.payout_unit * jnp.exp(terms[:, 1]))
        trigger = jnp.clip(terms[:, 0], None if self.flat_sums else zones.lowest - gap, zones.highest - gap)
        return self.within(terms, hyper.cap / zones.payout_unit).at[:, 0].set(trigger)

    def written(self, terms: Terms, scales: Scales, zones: Zones, cap: float) -> Contracts:
        trigger, flat_sum = self._split_trigger(terms[:, 0], zones.lowest)
        terms = namespace(terms).column_stack([trigger, terms[:, 1:]])
        return scales.contracts(terms, flat_sum, cap, self.learns_limit)

    def _split_trigger(self, trigger: PerZone, lowest: PerZone) -> tuple[PerZone, PerZone]:
        """Below the data, lowering a trigger only adds a flat sum. Counted as that, it does not fade with the slope."""
        if not self.flat_sums:
            return trigger, namespace(trigger).zeros_like(trigger)
        flat_sum = (lowest - trigger) * (trigger < lowest)
        return trigger + flat_sum, flat_sum


@over_zones
def _cost_at_unit_slope(block: PanelBlock, index: PerCell, payout_unit: PerZone, *, trigger: Scalar) -> Summed:
    return Summed((block.share * payout_unit) @ block.mean(jnp.maximum(index - trigger, 0.0)))


class Surrogate(Ramps):
    """The LP's convex stand-in for a ramp. It charges for a payout with no cap, and credits one with no floor."""

    is_surrogate = True

    def payouts(self, terms: Terms, index: PerCell, zones: Zones, cap: Scalar, width: Scalar) -> Due:
        trigger, flat_sum = self._split_trigger(terms[:, 0], zones.lowest)
        above, slope = index - repeated(trigger, index), repeated(zones.payout_unit * jnp.exp(terms[:, 1]), index)
        base = (flat_sum * zones.spread)[:, None, None]
        line, rounding = base + slope * above, width * jnp.minimum(zones.spread, cap)[:, None, None]
        return base + slope * hinge(above, width), line - hinge(line - cap, rounding)


@dataclass(frozen=True)
class SheetSum:
    """The capped sum of a term sheet's covers. The terms are the logs of what multiplies all its limits, and its cap.

    A sheet has no trigger. A term that stays 0 keeps that place, as in the tree that a user's optimiser sees.
    """

    freedom: tuple[float, float]  # of the two, as shares of the learning rate
    most_franchise: float  # as in `Sheet`

    learns_limit: ClassVar[bool] = True
    is_surrogate: ClassVar[bool] = False
    index_is_money: ClassVar[bool] = True

    def first(self, panel: DevicePanel, ramp: FirstRamp, zones: Zones, hyper: Hyperparameters) -> FirstTerms:
        return FirstTerms(jnp.zeros(3), jnp.zeros((len(zones.spread), 3)), 0.0, jnp.ones_like(zones.spread))

    def factors(self, terms: Terms) -> Float[Array, "2 zones"]:
        return namespace(terms).exp(terms[:, 1:] * np.array(self.freedom)).T

    def payouts(self, terms: Terms, index: PerCell, zones: Zones, cap: Scalar, width: Scalar) -> Due:
        scale, of_cap = self.factors(terms)
        limit = jnp.minimum(zones.sheet_cap * of_cap, cap)
        total = repeated(scale, index) * jnp.maximum(index, 0.0)  # a simulated season may lie below 0
        payout = total - hinge(total - repeated(limit, index), (width * limit / 2 + 1e-9)[:, None, None])
        return payout, payout

    def clipped(self, terms: Terms, zones: Zones, hyper: Hyperparameters) -> Terms:
        return terms

    def written(self, terms: Terms, scales: Scales, zones: Zones, cap: float) -> Contracts:
        scale, of_cap = self.factors(terms)
        return Contracts.ramps(scale, 0 * scale, of_cap * scales.loss_unit * zones.sheet_cap)


Form: TypeAlias = Ramps | SheetSum
