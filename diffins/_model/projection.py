"""The projection onto the limits: the last, exact step, in float64 on the contracts as they will be written."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool
from scipy.optimize import brentq

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._common.errors import InputError, count, listing
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._runtime.blocks import ZoneArray
from .._runtime.passes import exactly_over_zones
from .._settings import Contract
from .contracts import Contracts, is_paid
from .pricing import AbstractPricing, Price
from .problem import Problem
from .score import score_contracts, zone_risk

_ROUNDING = 1e-12
_TIED = 1e-9  # of the index's range

_NEGLIGIBLE = 0.005  # a largest payout under this share of the zone's loss spread is none: a log slope never reaches 0
_MARGIN = 1 - 1e-11  # aim just inside a limit, so that rounding cannot cross it


def project(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray, surrogate: bool = False
) -> Contracts:
    """Scale payouts down until the premium limits hold, and sell nothing rather than do harm in sample."""
    contracts = within_frequency(panel, contracts, predicted, problem.contract)
    if problem.contract.min_frequency > 0:  # every zone must keep some cover, helpful or not
        return within_limits(panel, problem.pricer, contracts.scaled(1.0 * panel.known), predicted)
    (largest, noise), spread = _largest_and_noise(panel.record, contracts.payouts(predicted)), panel.losses.deviation
    contracts = replace(contracts, intercept=contracts.intercept - noise)
    most = np.inf if problem.pricing.max_premium is None else problem.pricing.max_premium
    contracts = contracts.scaled(1.0 * ((spread > 0) & (largest > _NEGLIGIBLE * np.minimum(spread, most))))
    if problem.contract.pooling == 0 and not (surrogate or problem.objective.is_minimax):
        # A free contract that would not help even as a gift only makes its farmers pay toward the others' capital.
        as_a_gift = zone_risk(panel, problem.measure, contracts.payouts(predicted))
        contracts = contracts.scaled(1.0 * (as_a_gift < zone_risk(panel, problem.measure)))
    contracts = within_limits(panel, problem.pricer, contracts, predicted, surrogate)
    result = score_contracts(panel, problem, contracts, predicted, surrogate)
    return contracts if result.objective < result.objective_before else contracts.scaled(np.zeros(len(spread)))


@exactly_over_zones
def _largest_and_noise(block: PanelBlock, payouts: PerCell) -> tuple[PerZone, PerZone]:
    """Each zone's largest payout, and the largest that is only rounding noise."""
    return block.extent(payouts)[1], block.extent(payouts * ~is_paid(block.masked(payouts)))[1]


def reachable(panel: Panel, contracts: Contracts, predicted: ZoneArray) -> Contracts:
    """With each cap lowered to what the zone's worst period is paid, so that every exit has been reached."""
    record = panel.record.summary(contracts.payouts(predicted)).most
    return replace(contracts, cap=np.where(record > 0, record, contracts.cap))


def within_limits(
    panel: Panel, pricing: AbstractPricing, contracts: Contracts, predicted: ZoneArray, surrogate: bool = False
) -> Contracts:
    charged, credited = contracts.bounds(predicted) if surrogate else (contracts.payouts(predicted), None)
    cost, factor = partial(pricing.price, panel, charged, credited), np.ones(len(panel.zones))
    while pricing.excess(panel, (now := cost(factor)).premium) > 0:
        if pricing.max_premium is not None and panel.largest(now.premium) > pricing.max_premium:
            factor = _under_the_premium_cap(panel, pricing, cost, factor, now)
        else:  # every part of a premium is in proportion to the payouts
            factor = factor * _MARGIN * (pricing.budget or 0.0) / (panel.total_exposure * panel.weighted(now.premium))
    return contracts.scaled(factor)


def _under_the_premium_cap(
    panel: Panel, pricing: AbstractPricing, cost: Callable[[np.ndarray], Price], factor: np.ndarray, now: Price
) -> np.ndarray:
    """The charge ties the zones together. So find the least rate of charge that they can all leave room for."""
    limit, own = (pricing.max_premium or 0.0) * _MARGIN, now.premium - now.allocated
    fixed = pricing.allocation_basis(0 * now.expected)  # the part of a zone's basis that trimming leaves
    trimmable = pricing.allocation_basis(now.expected) - fixed

    def trimmed(rate: float) -> np.ndarray:
        room, need = np.maximum(limit - rate * fixed, 0.0), own + rate * trimmable
        return factor * np.where(need > room, ratio(room, need), 1.0)

    def rate_of(price: Price) -> float:
        return float(ratio(np.asarray(price.charge), panel.weighted(pricing.allocation_basis(price.expected))))

    @cache
    def shortfall(rate: float) -> float:
        return rate_of(cost(trimmed(rate))) - rate

    # Each trial prices every zone. Trimming hardly moves the rate, so the answer is looked for close by.
    enough, stride = rate_of(now), 2.0
    too_little = None
    while shortfall(enough) > 0:
        too_little, enough, stride = enough, enough + stride * shortfall(enough) + 1e-12, 2 * stride
    if too_little is None:
        too_little = max(enough + 2 * shortfall(enough), 0.0)
        too_little = too_little if shortfall(too_little) > 0 or too_little == enough else 0.0
    precision = 1e-10 * enough / max(enough - too_little, 1e-300) + 1e-15
    return trimmed(last_feasible(shortfall, enough, too_little, min(precision, 1e-3)))


def last_feasible(excess: Callable[[float], float], safe: float, wanted: float, precision: float = 1e-9) -> float:
    """The point nearest `wanted` at which `excess` was seen to be 0 or less. It is so at `safe`."""
    feasible = [safe]

    def tried(point: float) -> float:
        value = excess(point)
        if value <= 0:
            feasible.append(point)
        return value

    if safe != wanted and tried(wanted) > 0:
        brentq(tried, safe, wanted, xtol=precision * abs(wanted - safe), disp=False)
    return min(feasible, key=lambda point: abs(point - wanted))


def trigger_range(panel: Panel, predicted: ZoneArray, limits: Contract) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest trigger under which each zone is paid neither too often nor too seldom."""
    lowest, highest, is_possible = _range(
        panel.record, predicted, least=limits.min_frequency, most=limits.max_frequency
    )
    if (stuck := panel.known & ~is_possible).any():
        raise InputError(
            f"No trigger pays at least contract.min_frequency={limits.min_frequency:g} and at most "
            f"contract.max_frequency={limits.max_frequency:g} of the time in {count(int(stuck.sum()), 'zone')}: "
            f"{listing(np.array(panel.zones)[stuck])}. They have too few periods, or tied predictions. "
            "Widen the limits."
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


def within_frequency(panel: Panel, contracts: Contracts, predicted: ZoneArray, limits: Contract) -> Contracts:
    if not limits.limits_frequency:
        return contracts
    return contracts.with_trigger(np.clip(contracts.trigger, *trigger_range(panel, predicted, limits)))
