"""The fall in risk under resamples of whole periods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio
from .._data.device_panel import DevicePanel, PanelBlock, summary
from .._data.panel import Panel
from .._runtime import Common, Largest, Summed, ZoneArray, compiled_whole, exact_program, exactly_over_zones, fetch
from .book import beside_periods
from .objectives import AbstractObjective
from .pricing import AbstractPricing
from .problem import Problem
from .quantiles import Draws
from .score import fall

INTERVAL = (0.025, 0.975)


class Resampled(NamedTuple):
    low: np.ndarray  # each zone's interval
    high: np.ndarray
    falls: np.ndarray  # (draws,): of the objective. It is NaN in a draw that has no period


class _Resampling(NamedTuple):
    draws: Draws
    measure: AbstractObjective
    pricing: AbstractPricing
    with_uncertainty: bool


def resampled(panel: Panel, payouts: ZoneArray, problem: Problem, draws: np.ndarray) -> Resampled:
    """Price each resample afresh. Contracts are not retrained, so this is the doubt in the test, not in the fit."""
    how = _Resampling(draws, problem.objective, **problem.pricing.arguments)
    low, high, means, worst = fetch(_resampled(panel, payouts, how=how))
    with np.errstate(invalid="ignore"):
        falls = fall(*(worst if problem.objective.is_minimax else means))
    return Resampled(low, high, np.where(draws.any(axis=1), falls, np.nan))


def interval(draws: np.ndarray) -> list[float]:
    return np.nan_to_num(np.nanquantile(draws, INTERVAL)).tolist()


@exact_program
def _resampled(panel: DevicePanel, payouts: Array, *, how: _Resampling) -> tuple:
    draws, measure, pricing, _ = how
    basis, present, exposed = _resampled_portfolio(panel, payouts, draws=draws, pricing=pricing)
    portfolio = ratio(exposed, panel.present_share)
    charges = _charges(pricing, portfolio, draws, panel.layer, panel.book, panel.portfolio_weight)
    amount, rate = measure.zone_amounts(panel.exposure), ratio(charges * present, basis)
    measuring = pricing.measuring(panel, summary(panel, payouts).mean)
    low, high, means, worst = _resampled_falls(panel, payouts, amount, measuring, rate=rate, how=how)
    return low, high, Common(means), Common(worst)


@compiled_whole
def _charges(
    pricing: AbstractPricing, portfolio: Array, draws: Array, layer: Array | None, book: Array | None, chance: Array
) -> Array:
    beside = beside_periods(book, portfolio, chance) if pricing.book else None
    costs = jax.vmap(lambda weights: pricing.portfolio_cost(portfolio, weights / weights.sum(), layer, beside))(draws)
    return pricing.gross(pricing.exact_charge(costs.capital, costs.recovery))


def _is_drawn(block: PanelBlock, draws: Array) -> Array:
    """(zones, draws). A zone with no period in a resample has no part in it."""
    return (1.0 * block.counted.any(axis=1)) @ draws.T > 0


@exactly_over_zones
def _resampled_portfolio(block: PanelBlock, payouts: Array, *, draws: Array, pricing: AbstractPricing) -> tuple:
    expected = jax.vmap(lambda weights: block.reweighted(weights).mean(payouts), out_axes=1)(draws)
    share = block.share[:, None] * _is_drawn(block, draws)
    basis = jnp.sum(share * pricing.allocation_basis(expected), axis=0)
    return Summed(basis), Summed(share.sum(axis=0)), Summed(block.exposed(payouts))


@exactly_over_zones
def _resampled_falls(
    block: PanelBlock, payouts: Array, amount: Array, measuring: Array, *, rate: Array, how: _Resampling
) -> tuple:
    """Each zone's interval, and each draw's mean and worst risk without and with the cover."""
    draws, measure, pricing, with_uncertainty = how

    def premium_of(draw: tuple[Array, Array]) -> Array:
        drawn = block.reweighted(draw[0])
        own = pricing.own_premium(drawn, payouts, with_uncertainty)
        return own + measuring + draw[1] * pricing.allocation_basis(drawn.mean(payouts))

    def risks_of(is_insured: Array) -> Array:
        return measure.resampled(block, block.loss - is_insured * payouts, is_insured * premium, draws)

    # All draws at once are matrix products, unless an uncertainty loading makes each go over the cells.
    premium = (jax.lax.map(premium_of, (draws, rate)) if with_uncertainty else jax.vmap(premium_of)((draws, rate))).T
    is_drawn, risks = _is_drawn(block, draws), jax.lax.map(risks_of, jnp.arange(2.0))
    low, high = _interval(fall(*risks), is_drawn)
    means = jnp.sum(jnp.where(is_drawn, block.share[:, None] * risks, 0.0), axis=1)
    return low, high, Summed(means), Largest(jnp.where(is_drawn, amount[:, None] * risks, -jnp.inf).max(axis=1))


def _interval(falls: Array, is_drawn: Array) -> tuple[Array, Array]:
    """The quantiles along each row, interpolated as NumPy does. Only the few values at either end are ranked."""
    count, ends = is_drawn.sum(axis=1), []
    position = INTERVAL[0] * jnp.maximum(count - 1, 0)
    for sign in (1, -1):
        values = jnp.where(is_drawn & jnp.isfinite(falls), sign * falls, jnp.inf)

        def next_least(values: Array, rank: Array) -> tuple[Array, Array]:
            least = values.min(axis=1, keepdims=True)
            first = jnp.where(values == least, jnp.arange(values.shape[1]), values.shape[1]).min(axis=1, keepdims=True)
            part = jnp.maximum(1 - jnp.abs(position - rank), 0.0)
            rest = jnp.where(jnp.arange(values.shape[1]) == first, jnp.inf, values)
            return rest, jnp.where((part > 0) & jnp.isfinite(least[:, 0]), part * least[:, 0], 0.0)

        ranks = jnp.arange(int(INTERVAL[0] * (falls.shape[1] - 1)) + 2)
        ends.append(sign * jax.lax.scan(next_least, values, ranks)[1].sum(axis=0) + 0.0)
    return ends[0], ends[1]
