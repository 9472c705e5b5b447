"""What goes into a training step, and what it carries to the next.

Everything is in standardised units: money over the portfolio's typical loss spread, and the index over its
own spread. So one learning rate serves rates and amounts alike, and float32 is enough.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, PRNGKeyArray, PyTree, Shaped

from .._common.arrays import Array, PerCell, PerPeriod, PerUnit, PerZone, Scalar
from .._common.errors import InputError
from .._data.device_panel import PanelBlock
from .._model import AbstractObjective, AbstractPricing, Observation
from .._model.book import Book
from .._runtime import Common

Terms: TypeAlias = Float[Array, "zones terms"]


class Periods(NamedTuple):
    weight: PerPeriod
    presence: PerPeriod  # 1 over the share of exposure observed
    portfolio_weight: PerPeriod
    season_chance: Float[Array, " seasons"] | None  # where capital is taken from simulated seasons
    days: Float[Array, "periods steps"] | None  # of a dated series
    book: Book | None = None  # the other business that capital is added to


class Zones(NamedTuple):
    """The panel as the loop reads it. Every array has zones first."""

    loss: PerCell
    inputs: PerCell | Float[Array, "zones units periods inputs"]  # a fixed index, or a predictor's inputs
    observed: Bool[Array, "zones units periods"] | None  # None where no zone has a gap
    recorded: Bool[Array, "zones units periods"] | None  # the cells that have weather, where those are more
    seasons: Float[Array, "zones units seasons"] | None  # the simulated index, in its deviations from its mean
    unit_weight: PerUnit
    record_weight: PerUnit  # likewise, for the cells that have weather
    spread: PerZone  # of the zone's losses
    payout_unit: PerZone  # of its slope and limit
    share: PerZone  # of total exposure
    importance: PerZone  # in the mean over zones; 0 marks padding
    amount: PerZone  # what multiplies the zone's risk in a minimax
    fitting_weight: PerZone  # in least squares
    lowest: PerZone  # the range of the index, which the trigger is kept within
    highest: PerZone
    sheet_cap: PerZone | None = None  # where training a term sheet began
    # The rest is only for a predictor that is trained too.
    sites: Observation | None = None  # (zones, units, ...): what else it sees
    offset: PerUnit = None  # index = offset + gain · its output
    gain: PerUnit = None
    target_offset: PerUnit = None  # the output that would predict a loss exactly, likewise
    target_gain: PerUnit = None

    @property
    def target(self) -> PerCell:
        """The predictor's output that would give each loss exactly."""
        return self.target_offset[..., None] + self.target_gain[..., None] * self.loss

    def without_cells(self) -> "Zones":
        return self._replace(loss=None, inputs=None, observed=None, recorded=None, seasons=None, sites=None)

    def observations(self, periods: Periods, key: PRNGKeyArray | None) -> Observation:
        assert self.sites is not None
        days = periods.days if self.sites.days is None else self.sites.days
        return self.sites._replace(features=self.inputs, days=days, key=key)

    def index_of(self, output: PerCell) -> PerCell:
        return self.offset[..., None] + self.gain[..., None] * output

    def outcomes(self, periods: Periods) -> PanelBlock:
        """The cells that risk is measured on."""
        return PanelBlock(self.observed, self.loss, self.unit_weight, self.share, self.fitting_weight, periods.weight)

    def record(self, periods: Periods) -> PanelBlock:
        """The cells that premiums rest on."""
        if self.recorded is None:
            return self.outcomes(periods)
        return self.outcomes(periods)._replace(observed=self.recorded, unit_weight=self.record_weight)


class Hyperparameters(NamedTuple):
    """The continuous settings. They are traced, so changing one never recompiles."""

    objective: AbstractObjective
    pricing: AbstractPricing
    loss_unit: Scalar  # the unit of standardised losses
    risk_scale: Scalar  # see `AbstractObjective.scale`
    steps: Scalar
    learning_rate: Scalar
    predictor_rate: Scalar  # as a share of the learning rate
    first_smoothing: Scalar
    last_smoothing: Scalar
    cap: Scalar
    max_premium: Scalar
    budget: Scalar  # as a premium rate
    uncertainty: Scalar  # the loading on a payout's standard deviation
    pooling: Scalar
    squares_weight: Scalar
    l1: Scalar
    weight_decay: Scalar  # toward the predictor's starting weights
    franchise: Scalar | None
    frequency: Float[Array, "2"] | None  # the least and the greatest share of periods that a term sheet may pay in
    zone_count: Scalar  # without the padding
    seed: Integer[Array, ""]  # of the batches, and of the keys that the predictor is given


@dataclass(frozen=True)
class StaticConfig:
    """The choices that change the compiled program."""

    form: Any  # a `Form`
    optimiser: Any  # a `DecayingAdam` or a `UsersOptimiser`
    minimax: bool
    l1: bool
    uncertainty: bool
    structure: Any = None  # the predictor without its weights, from `structure_of`; None for a fixed index
    recentred: bool = False  # see `Transform.recentred`
    convolves_on_cpu: bool = False  # which XLA does four times slower inside a compiled loop
    only_squares: bool = False  # while a predictor is fitted by least squares alone
    batch_zones: int | None = None  # how many each device takes in a step, if not all

    def module(self, weights: PyTree) -> PyTree:
        return module_from(self.structure, weights)


def structure_of(module: eqx.Module) -> tuple:
    """Give the module without its weights, flattened so that it hashes."""
    rest = eqx.filter(module, eqx.is_inexact_array, inverse=True)
    leaves, tree = jax.tree.flatten(rest)
    if any(eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise InputError("The predictor holds a random key. Take one from Observation.key in each call instead.")
    leaves = [Constant(x.tobytes(), x.dtype, x.shape) if eqx.is_array(x) else x for x in leaves]
    return tuple(leaves), tree


def module_from(structure: Any, weights: PyTree) -> PyTree:
    leaves, tree = structure
    leaves = [leaf.array if isinstance(leaf, Constant) else leaf for leaf in leaves]
    return eqx.combine(weights, jax.tree.unflatten(tree, leaves))


class Constant(NamedTuple):
    """A predictor's array of whole numbers or flags, in a form that hashes."""

    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def array(self) -> Shaped[Array, "..."]:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)


class Inputs(NamedTuple):
    zones: Zones
    periods: Periods
    hyper: Hyperparameters
    anchor: PyTree[Float[Array, "..."]]  # the predictor's starting weights


class SharedParameters(NamedTuple):
    predictor: PyTree[Float[Array, "..."]]
    contract: Float[Array, " terms"]  # the common one


class ZoneParameters(NamedTuple):
    contract: Terms  # the zone's departure from the common contract
    auxiliary: PerZone  # the risk measure's own variable, such as CVaR's threshold


class Parameters(NamedTuple):
    shared: SharedParameters
    zones: ZoneParameters


class ZoneMultipliers(NamedTuple):
    objective_weight: PerZone
    log_weight: PerZone  # a minimax's memory of which zones have been worst
    premium: PerZone  # of the premium cap


class Totals(NamedTuple):
    """The sums over zones that the charge for capital depends on."""

    charged: Float[Array, " seasons"]  # the payout in each period, or in each simulated season
    credited: Float[Array, "*seasons"]  # with simulated seasons the periods' mean, and for the surrogate by period
    basis: Scalar  # of the charge's allocation

    def portfolio(self, periods: Periods) -> tuple[Array, Array]:
        """Give the payout rates that capital is taken from, and their chances."""
        if periods.season_chance is None:
            return self.charged * periods.presence, periods.portfolio_weight
        return self.charged, periods.season_chance


class DualPrices(NamedTuple):
    """All that couples the zones. A step uses the last step's prices, so each zone is read just once."""

    charge: Scalar  # what capital adds to a premium, for each unit of the zone's allocation basis
    of_totals: Totals  # what one more unit of each would cost, through that charge
    budget: Scalar
    budget_multiplier: Scalar


class State(NamedTuple):
    step: Scalar
    params: Parameters
    opt_state: PyTree
    multipliers: ZoneMultipliers
    prices: DualPrices

    @classmethod
    def first(
        cls, config: StaticConfig, inputs: Inputs, common: Float[Array, " terms"], departures: Terms, auxiliary: PerZone
    ) -> "State":
        """Start from these contracts and the anchor's weights, with every price and multiplier at 0."""
        zones, periods, hyper, weights = inputs
        params = Parameters(SharedParameters(weights, common), ZoneParameters(departures, auxiliary))
        chances = periods.weight if periods.season_chance is None else periods.season_chance
        zero, by_season = jnp.zeros(()), 0 * chances
        prices = DualPrices(zero, Totals(by_season, by_season if config.form.is_surrogate else zero, zero), zero, zero)
        multipliers = ZoneMultipliers(zones.importance, 0 * zones.share, 0 * zones.share)
        return cls(zero, params, config.optimiser.init(params, hyper), multipliers, prices)

    def zone_axes(self) -> "State":
        """Give, for each array, the axis that has the zones, or −1.

        An optimiser's memory of steps may come before it.
        """
        shapes = [leaf.shape for leaf in self.params.zones]

        def mirrored(leaf: Shaped[Array, "..."]) -> int:
            return max((leaf.ndim - len(shape) for shape in shapes if leaf.shape[-len(shape) :] == shape), default=-1)

        def of_node(node: Any) -> Any:
            if isinstance(node, ZoneParameters):
                return jax.tree.map(mirrored, node)
            return jax.tree.map(lambda _: 0 if isinstance(node, ZoneMultipliers) else -1, node)

        return jax.tree.map(of_node, self, is_leaf=lambda node: isinstance(node, ZoneParameters | ZoneMultipliers))

    def marked(self) -> "State":
        """Mark the state as a program's result."""
        return jax.tree.map(lambda leaf, axis: leaf if axis == 0 else Common(leaf), self, self.zone_axes())
