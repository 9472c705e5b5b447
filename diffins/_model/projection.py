"""The projection onto the limits: the last, exact step, in float64 on the contracts as they will be written."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._common.arithmetic import ratio
from .._data.panel import Panel
from .contracts import Contracts
from .frequency import within_frequency
from .pricing import AbstractPricing, Price
from .problem import Problem
from .score import payout_bounds, score_contracts

_NEGLIGIBLE = 0.005  # a largest payout under this share of the zone's loss spread is no cover
_MARGIN = 1 - 1e-11  # aim just inside a limit, so that rounding cannot cross it


def project(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: np.ndarray, surrogate: bool = False
) -> Contracts:
    """Scale slopes down until the premium limits hold, and sell nothing rather than do harm in sample."""
    contracts = within_frequency(panel, contracts, predicted, problem.contract)
    if problem.contract.min_frequency > 0:  # every zone must keep some cover, helpful or not
        return within_limits(panel, problem.pricing, contracts.scaled(1.0 * panel.known), predicted)
    largest = np.max(contracts.payout(predicted) * (panel.weight > 0), axis=(1, 2))
    spread = panel.zone_deviation(panel.loss)
    most = np.inf if problem.pricing.max_premium is None else problem.pricing.max_premium
    contracts = contracts.scaled(1.0 * ((spread > 0) & (largest > _NEGLIGIBLE * np.minimum(spread, most))))
    contracts = within_limits(panel, problem.pricing, contracts, predicted, surrogate)
    result = score_contracts(panel, problem, contracts, predicted, surrogate)
    return contracts if result.objective < result.objective_before else contracts.scaled(np.zeros(len(spread)))


def within_limits(
    panel: Panel, pricing: AbstractPricing, contracts: Contracts, predicted: np.ndarray, surrogate: bool = False
) -> Contracts:
    def cost(factor: np.ndarray) -> Price:
        charged, credited = payout_bounds(contracts.scaled(factor), predicted, surrogate)
        return pricing.price(panel, charged, credited)

    factor = np.ones(len(panel.zones))
    if pricing.budget is not None:
        limit = pricing.budget * _MARGIN
        factor *= last_feasible(lambda x: panel.exposure @ cost(factor * x).premium - limit, 0.0, 1.0)
    if pricing.max_premium is not None and (now := cost(factor)).premium.max() > pricing.max_premium:
        markup = np.maximum(ratio(now.premium - now.charge, now.expected), 1.0)
        limit = pricing.max_premium * _MARGIN
        line = np.maximum(contracts.line(predicted), 0.0)
        cap = np.inf if surrogate else contracts.cap
        affordable = _affordable_factor(panel, line, cap, factor)

        # Capital ties the zones together, so find the least charge that the zones can all leave room for.
        def factor_beside(charge: float) -> np.ndarray:
            return affordable((limit - charge) / markup)

        factor = factor_beside(last_feasible(lambda x: cost(factor_beside(x)).charge - x, limit, 0.0))
    contracts = contracts.scaled(factor)
    # Trimming a zone that hedges the others can raise the total cost, and trimming a capped one its loading.
    if pricing.excess(cost(np.ones(len(factor))).premium, panel.exposure) > 0:
        return within_limits(panel, pricing, contracts.scaled(np.full(len(factor), 0.999)), predicted, surrogate)
    return contracts


def _affordable_factor(
    panel: Panel, line: np.ndarray, cap: float, most: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """For an allowance, each zone's largest factor up to `most` whose mean payout stays within it."""
    mean = panel.zone_mean(line)
    capped = np.flatnonzero(line.max(axis=(1, 2)) > cap)
    line, weight = line[capped], panel.weight[capped]

    def factor_for(allowance: np.ndarray) -> np.ndarray:
        factor = np.minimum(ratio(allowance, mean), most)
        # Where the cap bites, the mean is concave in the factor, so Newton's steps rise without overshooting.
        for _ in range(20 if len(capped) else 0):
            payout = np.minimum(factor[capped, None, None] * line, cap)
            room = allowance[capped] - np.sum(weight * payout, axis=(1, 2))
            growth = np.sum(weight * line * (payout < cap), axis=(1, 2))
            before = factor[capped]
            factor[capped] = np.minimum(before + ratio(np.maximum(room, 0.0), growth), most[capped])
            if np.allclose(factor[capped], before, rtol=1e-12, atol=0):
                break
        return factor

    return factor_for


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
