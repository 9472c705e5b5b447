"""Simulated seasons, for the tail of the portfolio's payouts.

A season is a random combination of the observed periods' anomalies of the index. So any two zones keep their
correlation, and no zones × zones matrix is needed. The weights of the combination follow a multivariate Student-t,
whose tails are as fat as the index's own, and no milder than the record's. Bad seasons are drawn more often than their
chance, and weigh less.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri, stdtrit

from .._common.arithmetic import ratio
from .._data.block import Block
from .._data.panel import Panel
from .._runtime.blocks import ZoneArray
from .._runtime.passes import Array, Summed, exactly_over_zones
from .contracts import Contracts

# Season j of n stands for those between the shares (j / n)^power and ((j + 1) / n)^power from the worst. So a sixth of
# them lie in the worst 1%.
_POWER = 2.5
# A sample of a few dozen periods shows only a part of a fat tail's excess kurtosis.
_UNSEEN_KURTOSIS = 1.5
# A t is symmetric and an index of drought is not. So this share of the seasons is at least as bad as the record's.
_OBSERVED_TAIL = 0.1
_AT_A_TIME = 500


class Scenarios(NamedTuple):
    draws: Array  # (periods, seasons): the weight of each observed period in each season
    chance: Array  # (seasons,)
    common: Array  # (periods,): the zones' mean standardised anomaly, which stands in at a zone's gaps
    period_chance: Array  # (periods,)

    def simulated(self, index: Array, weight: Array | None) -> Array:
        """(zones, units, seasons), from (zones, units, periods) values and their weights, or None for no gaps.

        Each unit keeps its mean and its unbiased variance.
        """
        chance = self.period_chance
        mixing = jnp.sqrt(chance)[:, None] * self.draws
        mixing -= jnp.outer(chance, mixing.sum(axis=0))  # which takes the mean out of what it is applied to
        if weight is None:
            return index @ (chance[:, None] + mixing / jnp.sqrt(jnp.maximum(1 - chance @ chance, 0.5)))
        mean, deviation, standardised = _standardised(index, weight)
        filled = jnp.where(weight > 0, standardised, self.common)
        variance = jnp.maximum(filled**2 @ chance - (filled @ chance) ** 2, 0.0)
        return mean + (deviation / jnp.sqrt(variance[..., None] + 1e-12) * filled) @ mixing


def _standardised(index: Array, weight: Array) -> tuple[Array, Array, Array]:
    chance, index = ratio(weight, weight.sum(axis=-1, keepdims=True)), jnp.where(weight > 0, index, 0.0)
    mean = jnp.sum(chance * index, axis=-1, keepdims=True)
    spread = jnp.sqrt(jnp.sum(chance * (index - mean) ** 2, axis=-1, keepdims=True) + 1e-20)
    unbiased = spread / jnp.sqrt(jnp.maximum(1 - jnp.sum(chance**2, axis=-1, keepdims=True), 0.5))
    return mean, unbiased, jnp.where(weight > 0, (index - mean) / spread, 0.0)


def scenarios_for(panel: Panel, predicted: ZoneArray, count: int, for_training: bool = False) -> Scenarios:
    """Training gets seasons of its own. Contracts are fitted to those, so they would be under-priced on them."""
    known = panel.scenarios.setdefault(predicted, {})
    if (count, for_training) in known:
        return known[count, for_training]
    anomalies, present, kurtosis, mass = _shape(panel, predicted)
    common, period_chance = ratio(anomalies, present), panel.portfolio_weight
    excess = _UNSEEN_KURTOSIS * float(ratio(kurtosis, mass))
    # Even Gaussian weather has an uncertain variance, which is a t with as many degrees of freedom as periods.
    freedom = min(4 + 6 / max(excess, 1e-9), panel.independent_periods + 4)

    common = common - period_chance @ common
    direction = common * np.sqrt(period_chance) + 1e-9 * period_chance
    direction /= np.linalg.norm(direction)
    normal, uniform = _random_numbers(len(common), count, for_training)
    edges = np.linspace(0, 1, count + 1) ** _POWER
    shares, unit = (edges[1:] + edges[:-1]) / 2, np.sqrt(1 - 2 / freedom)
    along = -stdtrit(freedom, shares)
    # Given its value along one direction, a t vector is across it a wider t with one more degree of freedom.
    width = np.sqrt((freedom + along**2) / chdtri(freedom + 1, uniform))
    along = np.maximum(along, _observed_severity(common, period_chance, shares) / unit)
    draws = np.outer(direction, along) + width * (normal - np.outer(direction, direction @ normal))
    known[count, for_training] = Scenarios(draws * unit, np.diff(edges), common, period_chance)
    return known[count, for_training]


def _observed_severity(common: np.ndarray, chance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """In standard deviations, the period that lies each of the `shares` from the worst. Only the tail has one."""
    order = np.argsort(-common)
    rank = np.searchsorted(np.cumsum(chance[order]), np.minimum(shares, _OBSERVED_TAIL))
    deviation = np.sqrt(chance @ common**2 / max(1 - chance @ chance, 0.5))
    return np.where(shares < _OBSERVED_TAIL, ratio(common[order][rank], deviation), -np.inf)


@lru_cache(maxsize=2)
def _random_numbers(periods: int, count: int, for_training: bool) -> tuple[np.ndarray, np.ndarray]:
    """Always the same, so that a price can be recomputed. Neighbouring seasons mirror each other, for less noise."""
    random = np.random.default_rng(int(for_training))
    normal = np.repeat(random.normal(size=(periods, -(-count // 2))), 2, axis=1)[:, :count] * (-1) ** np.arange(count)
    return normal, (random.permutation(count) + 0.5) / count


@exactly_over_zones
def _shape(block: Block, predicted: Array) -> Summed:
    weight, standardised = block.weight * block.share[:, None, None], _standardised(predicted, block.weight)[2]
    count = block.counted.sum(axis=-1, keepdims=True)
    of_a_gaussian, telling = 3 * (count - 1) / (count + 1), weight * (count > 3) * standardised.any(-1, keepdims=True)
    by_period = jnp.sum(weight * standardised, axis=(0, 1)), weight.sum(axis=(0, 1))
    return Summed((*by_period, jnp.sum(telling * (standardised**4 - of_a_gaussian)), telling.sum()))


def zone_payouts(block: Block, predicted: Array, contracts: Contracts, scenarios: Scenarios) -> Array:
    """(zones, seasons), inside a pass."""
    payouts = contracts.payout(scenarios.simulated(predicted, block.weight))
    return jnp.sum(block.weight.sum(axis=-1, keepdims=True) * payouts, axis=1)


@exactly_over_zones
def simulated_portfolio(
    block: Block, predicted: Array, contracts: Contracts, factor: Array, *, scenarios: Scenarios
) -> Summed:
    """Each season's portfolio payout rate, with each zone's payouts times its `factor`."""

    def of_seasons(draws: Array) -> Array:
        return (block.share * factor) @ zone_payouts(block, predicted, contracts, scenarios._replace(draws=draws))

    periods, count = scenarios.draws.shape
    size = -(-count // -(-count // _AT_A_TIME))
    batches = jnp.pad(scenarios.draws, ((0, 0), (0, -count % size))).reshape(periods, -1, size).swapaxes(0, 1)
    return Summed(jax.lax.map(of_seasons, batches).ravel()[:count])


simulated_zones = exactly_over_zones(zone_payouts)
