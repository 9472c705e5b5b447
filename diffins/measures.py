"""Exact risk measures and prices, in NumPy and float64: the reference that every reported figure is tested against.

Samples lie along the last axis; leading axes are a batch. `weights` are relative and broadcast
against the samples. A sample with weight zero, or under a NumPy mask, is a gap, and its value is never read.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._common.arrays import as_portfolio, as_samples
from ._common.errors import InputError

__all__ = [
    "capital",
    "certainty_equivalent_loss",
    "cvar",
    "evar",
    "payout",
    "premium",
    "shortfall_probability",
    "value_at_risk",
]

# Sums of probabilities are off by rounding: five samples in a hundred must count as a tail of 0.05.
_ROUNDING = 1e-11


def payout(predicted_loss: ArrayLike, slope: ArrayLike, intercept: ArrayLike, cap: ArrayLike = 1.0) -> np.ndarray:
    """Compute a contract's payout.

    `clip(slope · predicted_loss + intercept, 0, cap)`.

    Args:
        predicted_loss: The index.
        slope: The payout for one more unit of the index.
        intercept: The line's value at an index of 0.
        cap: The largest payout.

    Example:
        >>> round(float(diffins.measures.payout(0.3, 2.0, -0.4)), 4)
        0.2
    """
    line = np.multiply(np.asanyarray(slope), predicted_loss, dtype=np.float64) + np.asanyarray(intercept)
    return np.clip(line, 0.0, np.asanyarray(cap))


def value_at_risk(losses: ArrayLike, tail: float, weights: ArrayLike | None = None) -> np.ndarray:
    """Compute the value at risk.

    The least `t` with `P(loss > t) ≤ tail`.

    Args:
        losses: The samples, along the last axis.
        tail: The share of the worst outcomes that counts, as 0.2 for 20%.
        weights: Each sample's relative weight. One of 0 marks a gap.

    Example:
        >>> round(float(diffins.measures.value_at_risk([0.0, 0.1, 0.2, 0.5], 0.25)), 4)
        0.2
    """
    worst_first, mass = _worst_first(losses, tail, weights)
    inside = np.sum(mass <= tail * (1 + _ROUNDING), axis=-1, keepdims=True)
    last_sample = np.sum(mass < mass[..., -1:], axis=-1, keepdims=True)
    position = np.broadcast_to(np.minimum(inside, last_sample), (*worst_first.shape[:-1], 1))
    return np.take_along_axis(worst_first, position, axis=-1)[..., 0]


def cvar(losses: ArrayLike, tail: float, weights: ArrayLike | None = None) -> np.ndarray:
    """Compute the conditional value at risk.

    The mean of the worst `tail` share of losses: `min_t t + E[max(loss − t, 0)] / tail`.

    The sample on the boundary counts in part, and a tail thinner than one sample gives the maximum.

    Args:
        losses: The samples, along the last axis.
        tail: The share of the worst outcomes that counts, as 0.2 for 20%.
        weights: Each sample's relative weight. One of 0 marks a gap.

    Example:
        >>> round(float(diffins.measures.cvar([0.0, 0.1, 0.2, 0.5], 0.5)), 4)
        0.35
    """
    worst_first, mass = _worst_first(losses, tail, weights)
    return np.vecdot(worst_first, np.diff(np.minimum(mass, tail), axis=-1, prepend=0.0)) / tail


def evar(losses: ArrayLike, tail: float, weights: ArrayLike | None = None) -> np.ndarray:
    """Compute the entropic value at risk.

    Entropic value at risk: `inf_τ τ · log(E[exp(loss / τ)] / tail)` over `τ > 0`.

    Where the largest loss has a probability of `tail` or more, the infimum is at `τ → 0` and equals that loss.

    Args:
        losses: The samples, along the last axis.
        tail: The share of the worst outcomes that counts, as 0.2 for 20%.
        weights: Each sample's relative weight. One of 0 marks a gap.

    Example:
        >>> round(float(diffins.measures.evar([0.0, 0.1, 0.2, 0.5], 0.25)), 4)
        0.5
    """
    _check_tail(tail)
    values, chance = as_samples(losses, weights)
    top = np.where(chance > 0, values, -np.inf).max(axis=-1)
    below = np.where(chance > 0, values - top[..., None], 0.0)
    reach = np.maximum(-below.min(axis=-1), 1e-300)
    below /= reach[..., None]
    low, high = np.full(top.shape, -40.0), np.full(top.shape, 15.0)
    for _ in range(32):  # the slope in τ is log(1 / tail) less the tilted distribution's divergence
        middle = (low + high) / 2
        scaled = below * np.exp(-middle)[..., None]
        tilted = chance * np.exp(scaled)
        total = tilted.sum(axis=-1)
        too_cold = np.vecdot(tilted, scaled) / total - np.log(total) > -np.log(tail)
        low, high = np.where(too_cold, middle, low), np.where(too_cold, high, middle)
    temperature = np.exp(high)
    bound = temperature * np.log(np.vecdot(chance, np.exp(below / temperature[..., None])) / tail)
    return top + reach * (np.minimum(bound, 0.0) if tail < 1 else np.vecdot(chance, below))


def shortfall_probability(losses: ArrayLike, threshold: float, weights: ArrayLike | None = None) -> np.ndarray:
    """Compute the chance that the loss passes a threshold.

    `P(loss > threshold)`.

    Args:
        losses: The samples, along the last axis.
        threshold: The loss that must be passed.
        weights: Each sample's relative weight. One of 0 marks a gap.

    Example:
        >>> round(float(diffins.measures.shortfall_probability([0.0, 0.1, 0.2, 0.5], 0.15)), 4)
        0.5
    """
    values, chance = as_samples(losses, weights)
    return np.vecdot(values > threshold, chance)


def certainty_equivalent_loss(
    losses: ArrayLike, risk_aversion: float, weights: ArrayLike | None = None, *, wealth: float | None = None
) -> np.ndarray:
    """Compute the sure loss that is as bad as the uncertain one.

    The sure loss whose utility equals the expected utility of the losses.

    With `wealth`, utility is CRRA in `wealth − loss`, and `risk_aversion` is relative. Without, it is exponential, and
    `risk_aversion` is per unit of loss.

    Args:
        losses: The samples, along the last axis.
        risk_aversion: Relative where `wealth` is given, and else for each unit of loss.
        weights: Each sample's relative weight. One of 0 marks a gap.
        wealth: Before any loss, for CRRA utility. Without it, utility is exponential.

    Example:
        >>> round(float(diffins.measures.certainty_equivalent_loss([0.0, 0.75], 1.0, wealth=1.0)), 4)
        0.5
    """
    if not risk_aversion > 0:
        raise InputError(f"risk_aversion={risk_aversion} is refused: it must be above 0.")
    values, chance = as_samples(losses, weights)
    if wealth is None:
        return _log_mean_exp(risk_aversion * values, chance) / risk_aversion
    if not max(values.max(), 0) < wealth:
        raise InputError(
            f"CRRA utility needs positive wealth, but a loss of {values.max():.4g} takes all of wealth={wealth:g}. "
            "Raise objective.wealth, or use objective.utility=exponential."
        )
    logs, power = np.log1p(-values / wealth), 1 - risk_aversion
    certain = np.vecdot(logs, chance) if abs(power) < 1e-8 else _log_mean_exp(power * logs, chance) / power
    return -wealth * np.expm1(certain)


def _log_mean_exp(values: np.ndarray, chance: np.ndarray) -> np.ndarray:
    values = np.where(chance > 0, values, -np.inf)
    top = values.max(axis=-1)
    return top + np.log(np.vecdot(np.exp(values - top[..., None]), chance))


def capital(
    payouts: ArrayLike,
    capital_tail: float = 0.01,
    exposure: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
) -> float:
    """Compute the capital that a portfolio's payouts call for.

    `CVaR(portfolio payout) − E[portfolio payout]`, in the units of `exposure`.

    A period's portfolio payout is the exposure-weighted mean rate of the zones present, times the total exposure.

    Args:
        payouts: Rates, of shape (zones, periods).
        capital_tail: The share of the worst periods that capital must cover.
        exposure: Each zone's sum insured. By default it is 1.
        weights: Each period's relative weight.
        observed: False at the gaps.

    Example:
        >>> round(float(diffins.measures.capital([[0.0, 0.0, 0.0, 0.4], [0.0, 0.0, 0.2, 0.2]], 0.25)), 4)
        0.4
    """
    rates, amounts, present, chance = as_portfolio(payouts, exposure, weights, observed)
    insured = amounts @ present
    totals = (amounts @ rates) * amounts.sum() / np.where(insured > 0, insured, 1.0)
    chance = chance * (insured > 0)
    return max(float(cvar(totals, capital_tail, chance) - _mean(totals, chance)), 0.0)


def premium(
    payouts: ArrayLike,
    cost_of_capital: float = 0.15,
    capital_tail: float = 0.01,
    exposure: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    observed: ArrayLike | None = None,
) -> np.ndarray:
    """Compute each zone's premium, with its share of the cost of capital.

    Each zone's rate `E[payout] + cost_of_capital · capital / total exposure`; arguments as `capital`.

    Args:
        payouts: Rates, of shape (zones, periods).
        cost_of_capital: What holding one unit of capital for a period costs.
        capital_tail: The share of the worst periods that capital must cover.
        exposure: Each zone's sum insured. By default it is 1.
        weights: Each period's relative weight.
        observed: False at the gaps.

    Example:
        >>> diffins.measures.premium([[0.0, 0.0, 0.0, 0.4], [0.0, 0.0, 0.2, 0.2]], 0.1, 0.25).round(4)
        array([0.12, 0.12])
    """
    rates, amounts, present, chance = as_portfolio(payouts, exposure, weights, observed)
    charge = cost_of_capital * capital(payouts, capital_tail, exposure, weights, observed) / amounts.sum()
    return _mean(rates, present * chance) + charge


def _mean(losses: ArrayLike, weights: ArrayLike | None) -> np.ndarray:
    return np.vecdot(*as_samples(losses, weights))


def _check_tail(tail: float) -> None:
    if not 0 < tail <= 1:
        raise InputError(f"tail={tail} is refused: it is a share in (0, 1], so write 0.2 for 20%.")


def _worst_first(losses: ArrayLike, tail: float, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Samples in falling order, and the probability accumulated up to each."""
    _check_tail(tail)
    values, chance = as_samples(losses, weights)
    size = values.shape[-1]
    if chance.min() == chance.max():  # a plain sort is several times quicker than an argsort
        return -np.sort(-values, axis=-1), np.arange(1, size + 1) / size
    order = np.argsort(-values, axis=-1)
    chance = np.take_along_axis(np.broadcast_to(chance, values.shape), order, axis=-1)
    return np.take_along_axis(values, order, axis=-1), np.cumsum(chance, axis=-1)
