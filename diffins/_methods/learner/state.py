"""What goes into a training step, and what it carries to the next.

Everything is in standardised units: money over the portfolio's typical loss spread, and the index over its
own spread. So one learning rate serves rates and amounts alike, and float32 is enough.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax

AXIS = "zones"
Array = Any  # NumPy's on the way in and out, JAX's inside the loop


class Zones(NamedTuple):
    """The panel as the loop reads it. Every array has zones first, later split into (blocks, zones)."""

    loss: Array  # (zones, units, periods)
    inputs: Array  # the index itself, or (zones, units, periods, inputs) where a predictor is being trained
    observed: Array | None  # None where no zone has a gap
    context: Array  # (zones, units, terms)
    offset: Array  # (zones, units): index = offset + gain · the predictor's output
    gain: Array
    target_offset: Array  # (zones, units): the output that would predict a loss exactly, likewise
    target_gain: Array
    unit_weight: Array  # (zones, units)
    spread: Array  # of the zone's losses
    share: Array  # of total exposure
    importance: Array  # in the mean over zones; 0 marks padding
    amount: Array  # what multiplies the zone's risk in a minimax
    fitting_weight: Array  # in least squares
    samples: Array  # how many it has
    lowest: Array  # the range of the index, which the trigger is kept within
    highest: Array


class Periods(NamedTuple):
    weight: Array
    presence: Array  # 1 over the share of exposure observed
    portfolio_weight: Array


class Hyperparameters(NamedTuple):
    """The continuous settings. They are traced, so changing one never recompiles."""

    steps: Array
    learning_rate: Array
    predictor_rate: Array  # as a share of the learning rate
    first_smoothing: Array
    last_smoothing: Array
    tail: Array
    risk_aversion: Array
    wealth: Array
    line: Array  # the net loss that counts as a shortfall
    cap: Array
    max_premium: Array
    budget: Array  # as a premium rate
    markup: Array
    cost_of_capital: Array
    uncertainty: Array  # the loading on a payout's standard deviation
    capital_tail: Array  # widened where reinsurance is on offer, so that each step prices the best layer
    pooling: Array
    risk_weight: Array  # 0 while a predictor is fitted by least squares alone
    squares_weight: Array
    l1: Array
    decay: Array  # pulls the predictor toward its anchor


@dataclass(frozen=True)
class StaticConfig:
    """The choices that change the compiled program."""

    objective: str
    minimax: bool
    surrogate: bool  # the LP's convex stand-in for the payout
    l1: bool
    uncertainty: bool
    flat_sums: bool  # whether a zone may be paid in every period, which with gaps can even out the portfolio
    structure: Any  # the predictor without its weights, flattened so that it hashes; None for a fixed index
    devices: tuple[Any, ...]
    streamed: Any = None  # the shapes of a block's arrays, where they come from the host

    def total(self, values: Any) -> Any:
        """Sums over one device's zones become sums over all."""
        return jax.lax.psum(values, AXIS) if len(self.devices) > 1 else values

    def largest(self, values: Array) -> Array:
        return jax.lax.pmax(values.max(), AXIS) if len(self.devices) > 1 else values.max()

    def module(self, weights: Any) -> Any:
        leaves, tree = self.structure
        return eqx.combine(weights, jax.tree.unflatten(tree, leaves))


class Inputs(NamedTuple):
    zones: Zones
    periods: Periods
    hyper: Hyperparameters
    anchor: Any


class SharedParameters(NamedTuple):
    predictor: Any
    shape: Array  # the common contract: trigger, log slopes, log lengths of all pieces but the last


class ZoneParameters(NamedTuple):
    shape: Array  # the zone's departure from the common contract
    threshold: Array  # the risk measure's own variable, over the zone's spread


class ZoneMultipliers(NamedTuple):
    objective_weight: Array  # the zone's weight in the objective
    log_weight: Array  # a minimax's memory of which zones have been worst
    premium: Array  # the premium cap's multiplier


class DualPrices(NamedTuple):
    """All that couples the zones. A step uses the last step's prices, so each zone is read just once."""

    charge: Array  # what capital adds to every premium
    period: Array  # the marginal cost of a portfolio payout in each period
    credit: Array  # the marginal worth of the surrogate's credited payout
    budget: Array
    budget_multiplier: Array


class State(NamedTuple):
    step: Array
    shared: SharedParameters
    own: ZoneParameters
    shared_moments: Any
    own_moments: Any
    multipliers: ZoneMultipliers
    prices: DualPrices
