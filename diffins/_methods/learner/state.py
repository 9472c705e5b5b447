"""What goes into a training step, and what it carries to the next.

Everything is in standardised units: loss_unit over the portfolio's typical loss spread, and the index over its
own spread. So one learning rate serves rates and amounts alike, and float32 is enough.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax

from ..._model.index import Observation
from ..._model.objectives import AbstractObjective
from ..._model.pricing import AbstractPricing

Array = Any  # NumPy's on the way in and out, JAX's inside the loop


class Zones(NamedTuple):
    """The panel as the loop reads it. Every array has zones first, later split into (blocks, zones)."""

    loss: Array  # (zones, units, periods)
    inputs: Array  # the index itself, or (zones, units, periods, inputs) where a predictor is being trained
    observed: Array | None  # None where no zone has a gap
    recorded: Array | None  # the cells that have weather, where those are more
    seasons: Array | None  # (zones, units, seasons): the simulated index, in its deviations from its mean
    sites: Observation | None  # (zones, units, ...): what else the predictor sees
    offset: Array  # (zones, units): index = offset + gain · the predictor's output
    gain: Array
    target_offset: Array  # (zones, units): the output that would predict a loss exactly, likewise
    target_gain: Array
    unit_weight: Array  # (zones, units)
    record_weight: Array  # likewise, for the cells that have weather
    spread: Array  # of the zone's losses
    payout_unit: Array  # the unit of its slope and limit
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
    season_chance: Array | None  # where capital is taken from simulated seasons, in place of the periods


class Hyperparameters(NamedTuple):
    """The continuous settings. They are traced, so changing one never recompiles."""

    objective: AbstractObjective
    pricing: AbstractPricing
    loss_unit: Array  # the unit of standardised losses
    risk_scale: Array  # see `AbstractObjective.scale`
    steps: Array
    learning_rate: Array
    predictor_rate: Array  # as a share of the learning rate
    first_smoothing: Array
    last_smoothing: Array
    cap: Array
    max_premium: Array
    budget: Array  # as a premium rate
    uncertainty: Array  # the loading on a payout's standard deviation
    pooling: Array
    risk_weight: Array  # 0 while a predictor is fitted by least squares alone
    squares_weight: Array
    l1: Array
    weight_decay: Array  # toward the predictor's starting weights


@dataclass(frozen=True)
class StaticConfig:
    """The choices that change the compiled program."""

    minimax: bool
    surrogate: bool  # the LP's convex stand-in for the payout
    limited: bool  # whether each zone's payout limit is learned
    recentred: bool  # see `Transform.recentred`
    l1: bool
    uncertainty: bool
    flat_sums: bool  # whether a zone may be paid in every period, which with gaps can even out the portfolio
    structure: Any  # the predictor without its weights, flattened so that it hashes; None for a fixed index
    optimiser: Any  # an `Optimiser`
    devices: tuple[Any, ...]
    streamed: Any = None  # the shapes of a block's arrays, where they come from the host

    def module(self, weights: Any) -> Any:
        leaves, tree = self.structure
        return eqx.combine(weights, jax.tree.unflatten(tree, leaves))


class Inputs(NamedTuple):
    zones: Zones
    periods: Periods
    hyper: Hyperparameters
    anchor: Any  # the predictor's starting weights


class SharedParameters(NamedTuple):
    predictor: Any
    contract: Array  # the common one: trigger, log slopes, log lengths of all pieces but the last, log limit


class ZoneParameters(NamedTuple):
    contract: Array  # the zone's departure from the common contract
    auxiliary: Array  # the risk measure's own variable, such as CVaR's threshold


class Parameters(NamedTuple):
    shared: SharedParameters
    zones: ZoneParameters


class ZoneMultipliers(NamedTuple):
    objective_weight: Array
    log_weight: Array  # a minimax's memory of which zones have been worst
    premium: Array  # of the premium cap


class DualPrices(NamedTuple):
    """All that couples the zones. A step uses the last step's prices, so each zone is read just once."""

    charge: Array  # what capital adds to a premium, for each unit of the zone's allocation basis
    basis: Array  # the marginal worth of that basis, which spreads the charge more thinly
    period: Array  # the marginal cost of a portfolio payout in each period, or simulated season
    credit: Array  # the marginal worth of the surrogate's credited payout
    budget: Array
    budget_multiplier: Array


class State(NamedTuple):
    step: Array
    params: Parameters
    opt_state: Any
    multipliers: ZoneMultipliers
    prices: DualPrices
