"""The projection onto the limits: the last, exact step, in float64 on the contracts as they will be written."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._common.errors import InputError, count, listing
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._data.raw_panel import AnyPanel, TracedPanel
from .._runtime import ZoneArray, compiled_whole, exact_program, exactly_over_zones, fetch
from .._runtime.programs import last_of
from .contracts import Contracts, cell_payouts, is_paid
from .objectives import AbstractObjective
from .prices import Paid, Price, PriceList, price_list
from .problem import ContractRules, Problem
from .quantiles import value_at_risk
from .scenarios import Simulation, simulation_of
from .score import Score, risks, scored

_ROUNDING = 1e-12
_TIED = 1e-9  # of the index's range

_NEGLIGIBLE = 0.005  # a largest payout under this share of the zone's loss spread is none: a log slope never reaches 0
_MARGIN = 1e-11  # aim this far inside a limit, so that rounding cannot cross it
_PRECISION = 1e-10  # of the rate of charge
_SECANT_TRIALS, _MOST_TRIALS, _MOST_ROUNDS = 30, 100, 200


class Projected(NamedTuple):
    contracts: Contracts
    score: Score  # in sample

    def fetched(self, panel: Panel, problem: Problem, predicted: ZoneArray) -> "Projected":
        result = fetch(self)
        result.score.check(panel, problem.objective, lambda: result.contracts.payouts(predicted))
        return result


class _Rules(NamedTuple):
    measure: AbstractObjective
    max_premium: Scalar
    budget: Scalar
    surrogate: bool
    lowers_caps: Scalar  # to what the zone's worst period is paid, so that every exit has been reached
    withdraws: bool  # cover that is negligible, or does harm in sample
    is_free: bool  # whether each zone's contract stands alone


def project(panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray, **rules: Any) -> Contracts:
    """Scale payouts down until the premium limits hold, and sell nothing rather than do harm in sample."""
    return projected(panel, problem, contracts, predicted, **rules).fetched(panel, problem, predicted).contracts


def within_limits(panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray) -> Contracts:
    """The same, whether or not the cover helps."""
    return project(panel, problem, contracts, predicted, withdraws=False)


def projected(panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray, **rules: Any) -> Projected:
    return Limits.of(panel, problem).projected(panel, contracts, predicted, **rules)


class Limits(eqx.Module):
    """What a design is priced by and must keep to. Its numbers are leaves, and a limit that is not set is infinite."""

    objective: AbstractObjective
    pricing: Any
    max_premium: Scalar
    budget: Scalar
    franchise: Scalar | None
    seasons: int = eqx.field(static=True)  # how many are simulated
    with_uncertainty: bool = eqx.field(static=True)
    is_free: bool = eqx.field(static=True)
    frequency: ContractRules | None = eqx.field(static=True)
    cross_fits: bool = eqx.field(static=True)  # whether the inner folds may raise the quote
    needs_proof: bool = eqx.field(static=True)  # whether they may lower the cover

    @classmethod
    def of(cls, panel: Panel, problem: Problem) -> "Limits":
        pricing, contract = problem.pricer, problem.contract
        return cls(
            objective=problem.objective,
            max_premium=np.float64(np.inf if pricing.max_premium is None else pricing.max_premium),
            budget=np.float64(np.inf if pricing.budget is None else pricing.budget),
            franchise=np.float64(contract.min_payout) if contract.min_payout else None,
            seasons=pricing.scenario_count(panel),
            is_free=contract.pooling == 0 and not problem.objective.is_minimax,
            frequency=contract if contract.limits_frequency else None,
            cross_fits=bool(pricing.cross_fit and problem.predictor.trainable),
            needs_proof=contract.withdraws,
            **pricing.arguments,
        )

    def projected(
        self,
        panel: AnyPanel,
        contracts: Contracts,
        predicted: ZoneArray,
        surrogate: bool = False,
        lowers_caps: bool = False,
        withdraws: bool = True,
        factors: tuple[Any, Any] | None = None,
        seasons: Simulation | None = None,
    ) -> Projected:
        """Scale the contracts into the limits, on the devices. `factors` first multiply payouts and quotes."""
        withdraws &= not (self.frequency and self.frequency.min_frequency)  # every zone must then keep some cover
        seasons = None if surrogate else seasons or simulation_of(panel, predicted, self.seasons)
        lowers, is_free = np.asarray(lowers_caps), self.is_free and not surrogate
        rules = _Rules(self.objective, self.max_premium, self.budget, surrogate, lowers, withdraws, is_free)
        ones = (np.ones(predicted.shape[0], np.float32),) * 2
        common = {"rules": rules, "pricing": self.pricing, "with_uncertainty": self.with_uncertainty}

        def once(contracts: Contracts, factors: tuple[Any, Any]) -> Projected:
            if self.frequency:
                contracts = within_frequency(panel, fetch(contracts), predicted, self.frequency)
            return _projected(panel, predicted, contracts, factors, seasons, **common)

        result = once(contracts.with_franchise(self.franchise), factors or ones)
        # Scaling takes some payouts under a franchise, so the price is exact only once nothing is scaled.
        for _ in range(_MOST_ROUNDS if self.franchise else 0):
            before, result = fetch(result.contracts.slope), once(result.contracts, ones)
            if np.allclose(fetch(result.contracts.slope), before, rtol=_TIED, atol=0):
                return result
        if self.franchise:
            raise InputError(
                f"Payouts of contract.min_payout={self.franchise:g} or more, as often as contract.min_frequency asks, "
                "cost more than the limits on the premium allow. Lower one of the two, or raise pricing.max_premium."
            )
        return result


@exact_program
def _projected(
    panel: DevicePanel,
    predicted: PerCell,
    contracts: Contracts,
    factors: tuple[PerZone, PerZone],
    seasons: Simulation | None,
    *,
    rules: _Rules,
    **pricing: Any,
) -> Projected:
    contracts = replace(contracts.scaled(factors[0] * panel.known), quote_factor=contracts.quote_factor * factors[1])
    contracts = _tidied(panel, predicted, contracts, rules)
    if rules.surrogate:
        charged, credited = contracts.bounds(predicted)
        paid = Paid(charged, contracts.quote_factor, credited)
    else:
        simulated = seasons and (predicted, contracts, seasons)
        paid = Paid(cell_payouts(predicted, contracts), contracts.quote_factor, None, simulated)
    prices = price_list(panel, paid, **pricing)
    factor, price = _under_the_premium_cap(prices, rules.max_premium)
    cost, fixed = (panel.tally.total_exposure * panel.weighted(each) for each in (price.premium, price.measuring))
    room = jnp.maximum((1 - _resolved(_MARGIN)) * jnp.minimum(rules.budget, cost) - fixed, 0.0)
    units = jnp.where(cost > rules.budget, ratio(room, cost - fixed), 1.0)
    # The capital that is added to a book falls by more than in proportion, so that price must be worked out again.
    price = prices.at(units * factor) if prices.pricing.book else price.scaled(units)
    factor, result = units * factor, scored(panel, paid, price, units * factor, rules.measure)
    if rules.withdraws:
        is_sold = ~(result.objective >= result.objective_before)  # a risk that is not a number must come to light
        unsold = result._replace(
            price=price.scaled(0.0), risk_after=result.risk_before, objective=result.objective_before
        )
        factor, result = factor * is_sold, jax.tree.map(partial(jnp.where, is_sold), result, unsold)
    return Projected(contracts.scaled(factor), result.marked())


def _tidied(panel: DevicePanel, predicted: PerCell, contracts: Contracts, rules: _Rules) -> Contracts:
    noise, largest = _noise_and_largest(panel.record, predicted, contracts, removes_noise=rules.withdraws)
    cap: Array = jnp.where(rules.lowers_caps & (largest > 0), largest, contracts.cap)
    contracts, spread = replace(contracts, intercept=contracts.intercept - noise, cap=cap), panel.losses.deviation
    if not rules.withdraws:
        return contracts
    is_kept = (spread > 0) & (largest > _NEGLIGIBLE * jnp.minimum(spread, rules.max_premium))
    if rules.is_free:
        # A free contract that would not help even as a gift only makes its farmers pay toward the others' capital.
        units, payouts = jnp.outer(is_kept, jnp.arange(2.0)), cell_payouts(predicted, contracts)
        uninsured, as_a_gift = jnp.unstack(risks(panel, payouts, 0 * units, units, measure=rules.measure), axis=1)
        is_kept &= as_a_gift < uninsured
    return contracts.scaled(1.0 * is_kept)


@exactly_over_zones
def _noise_and_largest(
    block: PanelBlock, predicted: PerCell, contracts: Contracts, *, removes_noise: bool
) -> tuple[PerZone, PerZone]:
    """Each zone's largest payout that is only rounding noise, and its largest of all once that is taken off."""
    payouts = contracts.payout(predicted)
    noise = removes_noise * block.extent(payouts * ~is_paid(block.masked(payouts)))[1]
    return noise, block.extent(replace(contracts, intercept=contracts.intercept - noise).payout(predicted))[1]


class _Search(NamedTuple):
    trials: Scalar
    rate: Scalar  # the next to try
    last: Array  # the rate tried before, and its shortfall
    bracket: Array  # a rate that is too little, and one that is enough
    is_done: Scalar


def _under_the_premium_cap(prices: PriceList, limit: Scalar) -> tuple[PerZone, Price]:
    """The charge ties the zones together. So find the least rate of charge that they can all leave room for.

    Trimming the payouts hardly moves that rate, so the secant method finds it in a few trials.
    """
    basis_of, panel = prices.pricing.allocation_basis, prices.panel
    fixed = basis_of(0 * prices.expected)  # the part of a zone's basis that trimming leaves
    measuring = prices.pricing.measuring(panel, prices.expected)

    def with_room_for(rate: Scalar) -> tuple[Scalar, tuple[PerZone, Price]]:
        room = jnp.maximum(limit * (1 - _resolved(_MARGIN)) - measuring - rate * fixed, 0.0)
        need = prices.own + rate * (basis_of(prices.expected) - fixed)
        factor = jnp.where(need > room, ratio(jnp.minimum(room, need), need), 1.0)
        price = prices.at(factor)
        return ratio(price.charge, panel.weighted(basis_of(price.expected))), (factor, price)

    def trial(search: _Search) -> tuple[_Search, tuple]:
        charged, result = with_room_for(search.rate)
        return _advanced(search, charged), (search.rate, result)

    first = _Search(np.int32(0), np.float64(0), np.zeros(2), np.array([0.0, np.inf]), np.False_)
    if not isinstance(panel, TracedPanel):
        return last_of(trial, first)[1]
    # A caller may differentiate this, and a search has no gradient of its own.
    rate = jax.lax.custom_root(
        lambda rate: with_room_for(rate)[0] - rate,
        jnp.zeros(()),
        lambda *_: last_of(trial, first)[0],
        lambda slope, change: change / slope(jnp.ones(())),
    )
    return with_room_for(rate)[1]


def _resolved(share: float) -> float:
    """Raise a relative tolerance to what the program's precision can resolve."""
    return max(share, 10 * float(jnp.finfo(jnp.result_type(float)).eps))


@compiled_whole
def _advanced(search: _Search, charged: Scalar) -> _Search:
    """Give the search after `search.rate` was left room for, and that led to the rate `charged`."""
    precision = _resolved(_PRECISION)
    rate, shortfall = search.rate, charged * (1 + precision) - search.rate  # so it ends just on the safe side
    is_enough = charged <= rate
    low, high = jnp.where(is_enough, jnp.stack([search.bracket[0], rate]), jnp.stack([rate, search.bracket[1]]))
    secant = rate - shortfall * jnp.where(search.trials, ratio(rate - search.last[0], shortfall - search.last[1]), -1)
    otherwise = jnp.where(high < jnp.inf, (low + high) / 2, 2 * charged)
    following = jnp.where((low < secant) & (secant < high) & (search.trials < _SECANT_TRIALS), secant, otherwise)
    is_narrow = (high - low <= precision * low) | (search.trials >= _MOST_TRIALS) & (high < jnp.inf)
    is_done = is_enough & (is_narrow | (shortfall >= -precision * rate)) | ~jnp.isfinite(charged)
    last, bracket = jnp.stack([rate, shortfall]), jnp.stack([low, high])
    return _Search(search.trials + 1, jnp.where(is_narrow, high, following), last, bracket, is_done)


def trigger_range(panel: Panel, predicted: ZoneArray, limits: ContractRules) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest trigger under which each zone is paid neither too often nor too seldom."""
    least, most = limits.min_frequency, limits.max_frequency
    lowest, highest, is_possible = _range(panel.record, predicted, least=least, most=most)
    if (stuck := panel.known & ~is_possible).any():
        raise InputError(
            f"No trigger pays at least contract.min_frequency={least:g} and at most contract.max_frequency={most:g} of "
            f"the time in {count(int(stuck.sum()), 'zone')}: {listing(np.array(panel.zones)[stuck])}. They have too "
            "few periods, or tied predictions. Widen the limits."
        )
    return lowest, highest


@exactly_over_zones
def _range(
    block: PanelBlock, predicted: PerCell, *, least: Scalar, most: Scalar
) -> tuple[PerZone, PerZone, Bool[Array, " zones"]]:
    (values, weights), bottom = block.samples(predicted), block.extent(predicted)[0][:, None]
    values = jnp.where(weights > 0, values, bottom)
    order = jnp.argsort(-values, axis=1)
    values = jnp.take_along_axis(values, order, axis=1)
    reach = jnp.maximum(values[:, :1] - bottom, 1e-6 * jnp.abs(bottom) + 1e-12)
    # Slot k lies between the k-th and the next largest prediction; a trigger there pays the k largest.
    edges = jnp.hstack([values[:, :1] + 1e-3 * reach, values, bottom - 1e-3 * reach])
    upper, lower = edges[:, :-1], edges[:, 1:]
    frequency = jnp.hstack([0 * bottom, jnp.cumsum(jnp.take_along_axis(weights, order, axis=1), axis=1)])
    allowed = (upper - lower > _TIED * reach) & (frequency >= least - _ROUNDING) & (frequency <= most + _ROUNDING)
    zone, first = jnp.arange(len(values)), allowed.argmax(axis=1)
    last = allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1)
    # The highest trigger is mid-slot, so that the last payout that counts is a real sum.
    return lower[zone, last] + 1e-3 * (upper - lower)[zone, last], (upper + lower)[zone, first] / 2, allowed.any(axis=1)


def within_frequency(panel: Panel, contracts: Contracts, predicted: ZoneArray, limits: ContractRules) -> Contracts:
    if not limits.limits_frequency:
        return contracts
    if limits.min_frequency and limits.min_payout:
        contracts = replace(contracts, cap=contracts.cap.clip(limits.min_payout))
    # Under a franchise, payment begins that far above the trigger.
    gap = np.where(contracts.slope > 0, contracts.reaching(limits.min_payout + 0 * contracts.cap), 0.0)
    gap = (gap - np.where(contracts.slope > 0, contracts.trigger, 0.0)) * (limits.min_payout > 0)
    return contracts.with_trigger(np.clip(contracts.trigger + gap, *trigger_range(panel, predicted, limits)) - gap)


class Ramp(NamedTuple):
    """A contract that needs no training: it rises between two percentiles of each zone's index."""

    trigger: float  # the share of a zone's seasons, with or without an outcome, whose index is below it
    exit: float  # likewise
    limit: float  # in standard deviations of the zone's losses

    def contracts(self, panel: Panel, problem: Problem, predicted: ZoneArray, spread: np.ndarray) -> Contracts:
        """Write the ramp for losses of the given `spread`, scaled down into the limits."""
        trigger, exit = _percentiles(panel.record, predicted, low=self.trigger, high=self.exit)
        limit = np.minimum(self.limit * spread, problem.contract.cap) * panel.known
        return within_limits(panel, problem, between(trigger, exit, limit), predicted)


def between(trigger: np.ndarray, exit: np.ndarray, limit: np.ndarray) -> Contracts:
    slope = ratio(limit, exit - trigger)
    return Contracts.ramps(slope, -slope * trigger + 0.0, limit * (slope > 0))


@exactly_over_zones
def _percentiles(block: PanelBlock, predicted: PerCell, *, low: Scalar, high: Scalar) -> tuple[PerZone, PerZone]:
    """Give each zone's trigger and exit. Where the two are tied, the exit is the largest value."""
    trigger, exit = (value_at_risk(*block.samples(predicted), 1 - share) for share in (low, high))
    return trigger, jnp.where(exit > trigger, exit, block.extent(predicted)[1])
