"""The one exact scorer, in float64 and for every method alike, and its fall in risk under resamples of periods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._data.device_panel import DevicePanel, PanelBlock, summary
from .._data.panel import Panel
from .._runtime import Common, Largest, Summed, ZoneArray, compiled_whole, exact_program, exactly_over_zones, fetch
from .book import beside_periods
from .contracts import Contracts
from .objectives import AbstractObjective
from .prices import Paid, Price, priced
from .pricing import AbstractPricing
from .problem import Problem
from .quantiles import Draws

ByCase = Float[Array, "zones cases"]


class Score(NamedTuple):
    price: Price
    risk_before: PerZone
    risk_after: PerZone
    objective_before: Scalar
    objective: Scalar

    @property
    def risk_reduction(self) -> float:
        return float(fall(np.asarray(self.objective_before), np.asarray(self.objective)))

    @property
    def worse_off(self) -> np.ndarray:
        return self.risk_after > self.risk_before + 1e-12 * np.abs(self.risk_before)

    def marked(self) -> "Score":
        """Mark the score as a program's result."""
        return self._replace(price=self.price.marked())

    def check(self, panel: Panel, measure: AbstractObjective, payouts: Callable[[], ZoneArray]) -> None:
        if not np.isfinite(self.risk_before).all():
            measure.refuse_undefined(panel, panel.loss.host)
        if not np.isfinite(self.risk_after).all():
            measure.refuse_undefined(panel, panel.loss.host + self.price.premium[:, None, None] - payouts().host)


def fall(before: Float[Array, "*zones"], after: Float[Array, "*zones"]) -> Float[Array, "*zones"]:
    """The relative fall in risk. It is positive for an improvement even where risks are negative."""
    return ratio(before - after, abs(before))


def zone_risk(panel: Panel, measure: AbstractObjective) -> np.ndarray:
    """Each zone's risk with no insurance."""
    nothing = np.zeros((len(panel.zones), 1))
    risk = risks(panel, panel.loss, nothing, nothing, measure=measure)[:, 0]
    if not np.isfinite(risk).all():
        measure.refuse_undefined(panel, panel.loss.host)
    return risk


@exactly_over_zones
def risks(block: PanelBlock, payouts: PerCell, premium: ByCase, units: ByCase, *, measure: AbstractObjective) -> ByCase:
    """Give the exact risks of `loss + premium − units · payouts`.

    The cases take turns, so that the measure is compiled once.
    """

    def of_case(case: Float[Array, "2 zones 1 1"]) -> PerZone:
        return measure.exact(*block.samples(block.loss + case[0] - case[1] * payouts))

    return jax.lax.map(of_case, jnp.stack([premium.T, units.T], axis=1)[..., None, None]).T


def scored(panel: DevicePanel, paid: Paid, price: Price, factor: PerZone, measure: AbstractObjective) -> Score:
    """Give the score, inside a program, for the payouts times each zone's `factor`, which have that `price`."""
    cases = jnp.arange(2.0)  # without and with the cover
    credited = paid.cells if paid.credited is None else paid.credited
    premium, units = jnp.outer(price.premium, cases), jnp.outer(factor, cases)
    before, after = jnp.unstack(risks(panel, credited, premium, units, measure=measure), axis=1)
    return Score(price, before, after, measure.combined(panel, before), measure.combined(panel, after))


@exact_program
def unfetched_score(
    panel: DevicePanel, paid: Paid, *, measure: AbstractObjective, has_untested: bool, **pricing: Any
) -> Score:
    price = priced(panel.record if has_untested else panel, paid, **pricing)
    return scored(panel, paid, price, jnp.ones_like(paid.quote_factor), measure).marked()


def score(panel: Panel, payouts: ZoneArray, problem: Problem, credited: ZoneArray | None = None) -> Score:
    """Price the payouts on the panel's own periods, and measure each zone's risk with and without them."""
    paid, measure = Paid.of(panel, payouts, problem.pricer.scenario_count(panel), credited), problem.objective
    terms = {"measure": measure, "has_untested": panel.has_untested, **problem.pricer.arguments}
    result = fetch(unfetched_score(panel, paid, **terms))
    result.check(panel, measure, lambda: credited or payouts)
    return result


def score_contracts(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray, surrogate: bool = False
) -> Score:
    charged, credited = contracts.bounds(predicted) if surrogate else (contracts.payouts(predicted), None)
    return score(panel, charged, problem, credited)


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
