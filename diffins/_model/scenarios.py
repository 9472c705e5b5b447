"""Simulated seasons, for the tail of the portfolio's payouts.

Every zone keeps its own distribution of the index, and a Student-t copula joins the zones.

1. A zone's periods become normal scores, by their ranks.
2. A season is a random combination of the periods' scores, with the same weights in all zones. So any two zones keep
   their correlation, and no zones × zones matrix is needed.
3. The zone's quantiles turn the season's score back into an index. Beyond the record they have an exponential tail.

Bad seasons are drawn more often than their chance, and weigh less.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev
from scipy.special import chdtri, stdtr, stdtrit

from .._common.arrays import Array, PerCell, PerPeriod, PerZone, Scalar, ratio
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._data.trend import PERIODS_FOR_A_LEVEL
from .._runtime import ByCell, Common, Summed, ZoneArray, compiled_whole, exact_program, exactly_over_zones
from .contracts import Contracts

# Season j of n stands for those between the shares (j / n)^power and ((j + 1) / n)^power from the worst. So a sixth of
# them lie in the worst 1%.
_POWER = 2.5
# Ranks, and a record of a few dozen periods, show only a part of a t's kurtosis.
_UNSEEN_KURTOSIS = 2.0
# A t is symmetric and droughts are not. So this share of the seasons is at least as bad as the record's.
_OBSERVED_TAIL = 0.1
# The share of a zone's periods that its exponential tail is fitted to.
_FITTED_TAIL = 0.1
# The scores at which a zone's quantiles are tabulated.
_GRID = np.linspace(-2.5, 4.5, 64)
_TIED = 1e-9  # of the index's range
_AT_A_TIME = 500
_SHORT_RECORD = 48  # periods
_FREEDOM, _TERMS = (4.0, 204.0), 24  # the range of the t's degrees of freedom, and the length of series over it

OnGrid = Float[Array, " grid"]


class Distributions(NamedTuple):
    """Each zone's record of the index, as the simulation needs it."""

    scores: PerCell  # with mean 0 and variance 1
    quantiles: Float[Array, "zones units grid"]


class Scenarios(NamedTuple):
    draws: Float[Array, "periods seasons"]  # the weight of each period's score in each season
    recorded: Int[Array, " seasons"]  # the period that the season repeats, or −1
    chance: Float[Array, " seasons"]

    def simulated(
        self, index: PerCell, is_known: Bool[Array, "zones units periods"], distributions: Distributions
    ) -> Float[Array, "zones units seasons"]:
        """(zones, units, seasons), from the (zones, units, periods) index that the distributions were taken from."""
        position = (distributions.scores @ self.draws - _GRID[0]) / (_GRID[1] - _GRID[0])
        position = jnp.maximum(position, 0.0)
        cell = jnp.minimum(position.astype(jnp.int32), len(_GRID) - 2)  # the last one extends upward
        low = jnp.take_along_axis(distributions.quantiles, cell, axis=-1, mode="clip")
        high = jnp.take_along_axis(distributions.quantiles, cell + 1, axis=-1, mode="clip")
        drawn = low + (position - cell) * (high - low)
        return jnp.where((self.recorded >= 0) & is_known[..., self.recorded], index[..., self.recorded], drawn)

    def take(self, seasons: Int[Array, " seasons"]) -> "Scenarios":
        return jax.tree.map(lambda values: values[..., seasons], self)


class Simulation(NamedTuple):
    distributions: Distributions
    scenarios: Scenarios


def simulation_of(panel: Panel, predicted: ZoneArray, count: int) -> Simulation | None:
    """Simulate so many seasons, on the devices. They serve every contract on these predictions."""
    return simulation(panel.record, predicted, count=count) if count else None


@exact_program
def simulation(panel: DevicePanel, predicted: PerCell, *, count: int, for_training: bool = False) -> Simulation:
    """Training gets seasons of its own. Contracts are fitted to those, so they would be under-priced on them."""
    ranks, sums = _ranked(panel, predicted)
    chance = panel.portfolio_weight
    common, rarity, scenarios = _drawn(*sums, chance, count, for_training)
    distributions = _distributions(panel, predicted, ranks, common=common, chance=chance, rarity=rarity)
    return Simulation(ByCell(distributions), Common(scenarios))  # type: ignore[arg-type]


@compiled_whole
def _drawn(
    totals: PerPeriod, products: Array, pairs: Array, chance: PerPeriod, count: int, for_training: bool
) -> tuple[PerPeriod, OnGrid, Scenarios]:
    """The zones' mean score, the rarity of each score on the grid, and the seasons."""
    common = ratio(totals, jnp.diag(pairs))
    common -= chance @ common
    kurtosis = _UNSEEN_KURTOSIS * _joint_kurtosis(ratio(products, pairs), jnp.outer(chance, chance) * (pairs > 0))
    freedom = _FREEDOM[0] + 2 / jnp.maximum(kurtosis, 2 / (_FREEDOM[1] - _FREEDOM[0]))

    direction = common * jnp.sqrt(chance) + 1e-9 * chance
    direction /= jnp.linalg.norm(direction)
    normal, uniform = _random_numbers(len(common), count, for_training)
    edges = np.linspace(0, 1, count + 1) ** _POWER
    shares = (edges[1:] + edges[:-1]) / 2
    along = _interpolated(lambda each: -stdtrit(each, shares), freedom)
    # Given its value along one direction, a t vector is across it a wider t with one more degree of freedom.
    squares = (freedom + 1) * _interpolated(lambda each: chdtri(each + 1, uniform) / (each + 1), freedom)
    across = jnp.sqrt((freedom + along**2) / squares) * (normal - jnp.outer(direction, direction @ normal))
    draws = jnp.sqrt(chance)[:, None] * (jnp.outer(direction, along) + across)

    worst_first = jnp.argsort(-jnp.where(chance > 0, common, -jnp.inf))
    as_frequent = worst_first[jnp.sum(jnp.cumsum(chance[worst_first])[:, None] < shares.clip(0, _OBSERVED_TAIL), 0)]
    severity = ratio(common[as_frequent], jnp.sqrt(chance @ common**2))
    is_milder = (shares < _OBSERVED_TAIL) & (along * jnp.sqrt(1 - 2 / freedom) < severity)
    recorded = jnp.where(is_milder, as_frequent, -1).astype(jnp.int32)
    rarity = _interpolated(lambda each: -np.log(stdtr(each, -_GRID)), freedom)
    return common, rarity, Scenarios(draws, recorded, jnp.asarray(np.diff(edges)))


def _interpolated(function: Callable[[np.ndarray], np.ndarray], freedom: Scalar) -> Array:
    """JAX lacks these special functions. A Chebyshev series in `1 / √freedom` gives SciPy's values to 10 digits."""
    most, least = np.array(_FREEDOM) ** -0.5
    nodes = chebyshev.chebpts1(_TERMS)
    series = chebyshev.chebfit(nodes, function((least + (most - least) * (nodes[:, None] + 1) / 2) ** -2), _TERMS - 1)
    position = jnp.clip(2 * (freedom**-0.5 - least) / (most - least) - 1, -1, 1)
    return jnp.cos(np.arange(_TERMS) * jnp.arccos(position)) @ series


def _random_numbers(periods: int, count: int, for_training: bool) -> tuple[np.ndarray, np.ndarray]:
    """Always the same, so that a price can be recomputed. Neighbouring seasons mirror each other, for less noise."""
    random = np.random.default_rng(int(for_training))
    normal = np.repeat(random.normal(size=(periods, -(-count // 2))), 2, axis=1)[:, :count] * (-1) ** np.arange(count)
    evenly_spread = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1  # in any run of seasons, such as the tail
    return normal, evenly_spread


def _joint_kurtosis(products: Array, pair_chance: Array) -> Scalar:
    """How much more the zones' mean squared score varies between periods than under a Gaussian copula.

    It is `E[G_tt²] / (E[G_tt]² + 2 E[G_ts²]) − 1` for the mean products `G`, which for a t is `2 / (freedom − 4)`.
    """
    squares, chance = jnp.diag(products), jnp.sqrt(jnp.diag(pair_chance))
    apart = pair_chance * (1 - jnp.eye(len(squares)))
    of_a_gaussian = (chance @ squares) ** 2 + 2 * ratio(jnp.sum(apart * products**2), apart.sum())
    return ratio(chance @ squares**2, of_a_gaussian) - 1


def order_of(values: PerCell) -> Int[Array, "zones units periods"]:
    """Give the stable `argsort`. On a short record, comparing all pairs is many times quicker than XLA's sort."""
    place = jnp.arange(values.shape[-1], dtype=jnp.int32)
    if len(place) > _SHORT_RECORD:
        return jnp.argsort(values, dtype=jnp.int32)
    own, others = values[..., :, None], values[..., None, :]
    rank = jnp.sum((others < own) | ((others == own) & (place < place[:, None])), axis=-1, dtype=jnp.int32)
    return jnp.sum(jnp.where(rank[..., None, :] == place[:, None], place, 0), axis=-1, dtype=jnp.int32)


def _in_order(index: PerPeriod, chance: PerPeriod, order: Int[Array, " periods"]) -> tuple[PerPeriod, PerPeriod]:
    """One unit's values and their chances, from the least up. Gaps come last, and repeat the largest value."""
    largest = jnp.where(chance.any(), jnp.max(index, where=chance > 0, initial=-jnp.inf), 0.0)
    return jnp.where(chance > 0, index, largest)[order], chance[order]


def normal_scores(index: PerPeriod, chance: PerPeriod, order: Int[Array, " periods"]) -> PerPeriod:
    """The mean of a standard normal over each period's slice of probability. Tied periods share one slice."""
    values, in_order = _in_order(index, chance, order)
    cumulative, tie = jnp.append(0.0, jnp.cumsum(in_order)).clip(0, 1), _TIED * (values[-1] - values[0])
    below, up_to = jnp.searchsorted(values, index - tie, "left"), jnp.searchsorted(values, index + tie, "right")
    density = norm.pdf(norm.ppf(cumulative))
    scores = ratio(density[below] - density[up_to], cumulative[up_to] - cumulative[below])
    return jnp.where((chance > 0) & (values[-1] > values[0]), scores, 0.0)


def quantiles_of(index: PerPeriod, chance: PerPeriod, order: Int[Array, " periods"], rarity: OnGrid) -> OnGrid:
    """The values that are passed with chance `exp(−rarity)`. On that scale an exponential tail is a straight line."""
    values, chance = _in_order(index, chance, order)
    above = jnp.maximum(1 - jnp.cumsum(chance), 0.0)
    own_rarity = -jnp.log(above + 0.55 * chance + 1e-30)  # where the ranks of an exponential sample lie on average
    rarest = jnp.max(own_rarity, where=chance > 0, initial=0.0)

    in_tail = chance * (above < _FITTED_TAIL - max(1e-9, 100 * jnp.finfo(above.dtype).eps))
    threshold = jnp.max(values, where=(chance > 0) & (in_tail == 0), initial=values[0])
    mean_excess = ratio(in_tail @ (values - threshold), in_tail.sum())
    within = jnp.interp(rarity, jnp.where(chance > 0, own_rarity, rarest + 1), values)
    return within + mean_excess * jnp.maximum(rarity - rarest, 0.0)


def _records(block: PanelBlock, predicted: PerCell) -> tuple[PerCell, PerCell]:
    """Each unit's index, and its periods' chances. A unit of too few periods, such as one crop cut, has its zone's."""
    index, weight = block.masked(predicted), block.weight
    if weight.shape[1] > 1:
        of_zone, periods = weight.sum(axis=1, keepdims=True), block.counted.sum(axis=-1, keepdims=True)
        is_brief = (periods > 0) & (periods < PERIODS_FOR_A_LEVEL)
        index = jnp.where(is_brief, ratio(jnp.sum(weight * index, axis=1, keepdims=True), of_zone), index)
        weight = jnp.where(is_brief, of_zone, weight)
    return index, ratio(weight, weight.sum(axis=-1, keepdims=True))


class _Ranks(NamedTuple):
    scores: PerCell  # standardised
    untied: Float[Array, "zones units 1"]  # the share of their variance that ties leave
    order: Int[Array, "zones units periods"]


@exactly_over_zones
def _ranked(block: PanelBlock, predicted: PerCell) -> tuple[ByCell, Summed]:
    """Give each unit's `_Ranks`, and their sums over the zones."""
    index, chance = _records(block, predicted)
    order = order_of(jnp.where(chance > 0, index, jnp.inf))
    scores = jax.vmap(jax.vmap(normal_scores))(index, chance, order)
    untied = jnp.sum(chance * scores**2, axis=-1, keepdims=True)
    scores = ratio(scores, jnp.sqrt(untied))

    share = (block.share[:, None] * block.weight.sum(axis=-1)).reshape(-1, 1)
    rows, present = scores.reshape(len(share), -1), 1.0 * ((chance > 0) & (untied > 0)).reshape(len(share), -1)
    sums = (share * rows).sum(axis=0), (share * rows).T @ rows, (share * present).T @ present
    return ByCell(_Ranks(scores.astype(jnp.float32), untied, order)), Summed(sums)


@exactly_over_zones
def _distributions(
    block: PanelBlock, predicted: PerCell, ranks: _Ranks, *, common: PerPeriod, chance: PerPeriod, rarity: OnGrid
) -> ByCell:
    # At a zone's gaps the common score stands in, so that gaps do not make zones look independent.
    index, own_chance = _records(block, predicted)
    scores = jnp.where(own_chance > 0, ranks.scores, common)
    scores -= (scores @ chance)[..., None]
    # Ties hide a part of the correlation, by about the share of the variance that they hide.
    along = ratio(scores @ (chance * common), chance @ common**2)[..., None] * common
    scores += along * (ratio(1.0, jnp.sqrt(ranks.untied)) - 1)
    scores = ratio(scores, jnp.sqrt(scores**2 @ chance)[..., None])

    of_units = jax.vmap(jax.vmap(quantiles_of, (0, 0, 0, None)), (0, 0, 0, None))
    quantiles = of_units(index, own_chance, ranks.order, rarity)
    return ByCell(Distributions(scores.astype(jnp.float32), quantiles))


def zone_payouts(
    block: PanelBlock, predicted: PerCell, distributions: Distributions, contracts: Contracts, scenarios: Scenarios
) -> Float[Array, "zones seasons"]:
    """(zones, seasons), inside a pass."""
    payouts = contracts.payout(scenarios.simulated(predicted, block.counted, distributions))
    return jnp.sum(block.weight.sum(axis=-1, keepdims=True) * payouts, axis=1)


@exactly_over_zones
def simulated_portfolio(
    block: PanelBlock,
    predicted: PerCell,
    distributions: Distributions,
    contracts: Contracts,
    factor: PerZone,
    *,
    scenarios: Scenarios,
) -> Summed:
    """Each season's portfolio payout rate, with each zone's payouts times its `factor`."""

    def of_seasons(seasons: Int[Array, " seasons"]) -> Float[Array, " seasons"]:
        payouts = zone_payouts(block, predicted, distributions, contracts, scenarios.take(seasons))
        return (block.share * factor) @ payouts

    count = len(scenarios.chance)
    batches = -(-count // _AT_A_TIME)
    seasons = np.resize(np.arange(count), (batches, -(-count // batches)))
    return Summed(jax.lax.map(of_seasons, seasons).ravel()[:count])


@exactly_over_zones
def simulated_zones(
    block: PanelBlock, predicted: PerCell, distributions: Distributions, contracts: Contracts, *, scenarios: Scenarios
) -> ByCell:
    return ByCell(zone_payouts(block, predicted, distributions, contracts, scenarios))
