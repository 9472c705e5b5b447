"""Smoothed losses for training: pure JAX functions that work under `jit`, `grad` and `vmap`.

Each has an exact twin in `diffins.measures`, and states how far from it it can be. `smoothing` is in
the units of the loss, and 0 gives the exact value. Samples lie along the last axis, and weight zero marks a gap.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from ._common.smoothing import HIGHEST, bisect, hinge, positive_part, ramp, repeated, root, soft_log, step

__all__ = [
    "smooth_capital",
    "smooth_certainty_equivalent_loss",
    "smooth_cvar",
    "smooth_evar",
    "smooth_payout",
    "smooth_shortfall_probability",
    "smooth_value_at_risk",
]

_Scalar: TypeAlias = Real[ArrayLike, ""]
_Weights: TypeAlias = Real[ArrayLike, "..."] | Bool[ArrayLike, "..."] | None


def smooth_payout(
    predicted_loss: Real[ArrayLike, "..."],
    slope: Real[ArrayLike, "..."],
    intercept: Real[ArrayLike, "..."],
    cap: Real[ArrayLike, "..."] = 1.0,
    *,
    smoothing: _Scalar,
) -> Float[Array, "..."]:
    """Compute a contract's payout, smoothed for training.

    The payout with both corners rounded: `h(u) − h(u − cap)`, for `u = slope · predicted_loss + intercept`.

    `h(x)` is `(x + smoothing)² / (4 · smoothing)` where `|x| < smoothing`, and `max(x, 0)` elsewhere. The result lies
    in `[0, cap]`, within `smoothing / 4` of `measures.payout`.

    Args:
        predicted_loss: The index.
        slope: The payout for one more unit of the index.
        intercept: The line's value at an index of 0.
        cap: The largest payout.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.

    Example:
        >>> value = diffins.losses.smooth_payout(0.3, 2.0, -0.4, smoothing=0.001)
        >>> round(float(value), 2)
        0.2
    """
    line = jnp.asarray(predicted_loss) * slope + intercept
    line = jnp.minimum(line, cap + 2 * smoothing)  # far above the cap the difference would lose its digits
    return hinge(line, _width(smoothing)) - hinge(line - cap, _width(smoothing))


def smooth_cvar(
    losses: Real[ArrayLike, "*batch samples"],
    tail: _Scalar,
    weights: _Weights = None,
    *,
    smoothing: Real[ArrayLike, "*#batch"],
    level: Real[ArrayLike, "*#batch"] | None = None,
) -> Float[Array, "*batch"]:
    """Compute the conditional value at risk, smoothed for training.

    `min_t t + E[h(loss − t)] / tail`, with the rounded hinge `h` of `smooth_payout`.

    It is convex in the losses, never below `measures.cvar`, and at most `smoothing · min(1, 1 / (4 · tail))` above it.
    The threshold `t` is found by bisection, so nothing is sorted. Or give `t` as `level`, and minimise over it along
    with your parameters, which makes a step many times quicker (Rockafellar and Uryasev, 2000).

    Args:
        losses: The samples, along the last axis.
        tail: The share of the worst outcomes that counts, as 0.2 for 20%.
        weights: Each sample's relative weight. One of 0 marks a gap.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.
        level: The threshold, if you train that yourself.

    Example:
        >>> value = diffins.losses.smooth_cvar(jnp.array([0.0, 0.1, 0.2, 0.5]), 0.5, smoothing=0.001)
        >>> round(float(value), 2)
        0.35
    """
    values = jnp.asarray(losses) * 1.0
    chance = jnp.asarray(1.0 if weights is None else weights, values.dtype) * jnp.ones(values.shape[-1], values.dtype)
    widths = smoothing if isinstance(smoothing, int | float) else jnp.asarray(smoothing)[..., None]
    if level is None:
        level = _tail_level(*_samples(values, chance), tail, _width(widths))
    level = jnp.broadcast_to(jnp.asarray(level) * 1.0, values.shape[:-1])
    excess = positive_part(jnp.where(chance > 0, values - repeated(level, values), 0.0), widths)
    total = jnp.matmul(excess, chance, precision=HIGHEST) if chance.ndim == 1 else jnp.sum(excess * chance, -1)
    return level + total / (tail * chance.sum(-1))


def _tail_level(values: Array, chance: Array, tail: ArrayLike, width: Array) -> Array:
    """The `t` at which `smooth_cvar` has its minimum."""
    frozen = jax.lax.stop_gradient(values)

    def is_too_low(level: Array) -> Array:
        return jnp.sum(chance * ramp(frozen - level, width), -1, keepdims=True) > tail

    low, high = frozen.min(-1, keepdims=True) - width, frozen.max(-1, keepdims=True) + width
    threshold = jax.lax.stop_gradient(bisect(is_too_low, low, high))
    # One Newton step from the root. It carries the threshold's own derivative into second-order terms.
    excess = values - threshold
    curvature = jnp.sum(chance * (jnp.abs(excess) < width), -1, keepdims=True) / (2 * width)
    surplus = jnp.sum(chance * ramp(excess, width), -1, keepdims=True) - tail
    shift = jnp.where(curvature > 0, surplus / jnp.where(curvature > 0, curvature, 1.0), 0.0)
    return (threshold + shift)[..., 0]


def smooth_value_at_risk(
    losses: Real[ArrayLike, "*batch samples"], tail: _Scalar, weights: _Weights = None, *, smoothing: _Scalar
) -> Float[Array, "*batch"]:
    """Compute the value at risk, smoothed for training.

    The level that `smooth_shortfall_probability` gives a chance of `tail`, within `smoothing` of the exact VaR.

    Its gradient is a weighted mean over the samples within `smoothing` of that level. Keep `smoothing` well above the
    rounding error of the losses.

    Args:
        losses: The samples, along the last axis.
        tail: The share of the worst outcomes that counts, as 0.2 for 20%.
        weights: Each sample's relative weight. One of 0 marks a gap.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.

    Example:
        >>> value = diffins.losses.smooth_value_at_risk(jnp.array([0.0, 0.1, 0.2, 0.5]), 0.25, smoothing=0.001)
        >>> round(float(value), 2)
        0.2
    """
    values, chance = _samples(losses, weights)
    frozen, width = jax.lax.stop_gradient(values), _width(smoothing)
    # A hair above the tail, so that where it ends between two samples, the lower one is met as VaR has it.
    wanted = jnp.minimum(tail + 0.01 * jnp.where(chance > 0, chance, 1.0).min(-1, keepdims=True), 1 - 1e-6)
    low, high = frozen.min(-1, keepdims=True) - width, frozen.max(-1, keepdims=True) + width
    return root(lambda t: jnp.sum(chance * step(values - t, width), -1, keepdims=True) - wanted, low, high)[..., 0]


def smooth_evar(
    losses: Real[ArrayLike, "*batch samples"], tail: _Scalar, weights: _Weights = None, *, smoothing: _Scalar
) -> Float[Array, "*batch"]:
    """Compute the entropic value at risk, smoothed for training.

    `min τ · log(E[exp(loss / τ)] / tail)` over `τ ≥ smoothing`.

    The floor keeps the gradient finite where the exact EVaR equals the largest loss. The result is never below
    `measures.evar`, and for `tail < 1` at most `smoothing · log(1 / tail)` above it.

    Args:
        losses: The samples, along the last axis.
        tail: The share of the worst outcomes that counts, as 0.2 for 20%.
        weights: Each sample's relative weight. One of 0 marks a gap.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.

    Example:
        >>> value = diffins.losses.smooth_evar(jnp.array([0.0, 0.1, 0.2, 0.5]), 0.25, smoothing=0.001)
        >>> round(float(value), 2)
        0.5
    """
    values, chance = _samples(losses, weights)
    top = jax.lax.stop_gradient(values.max(-1, keepdims=True))
    floor = jnp.full_like(top, _width(smoothing))
    low, high = jnp.log(floor), jax.lax.stop_gradient(jnp.log(floor + 100 * (top - values.min(-1, keepdims=True))))

    def too_cold_by(log_temperature: Array) -> Array:
        """The tilted weights' relative entropy less `log(1 / tail)`. It is 0 at the minimum, or else at an end."""
        scaled = (values - top) * jnp.exp(-log_temperature)
        tilted = chance * jnp.exp(scaled)
        total = tilted.sum(-1, keepdims=True)
        surplus = jnp.vecdot(tilted, scaled, precision=HIGHEST)[..., None] / total - jnp.log(total / tail)
        return jnp.clip(surplus, low - log_temperature, high - log_temperature)

    halvings = jnp.finfo(values.dtype).nmant // 2 + 3  # at a minimum, the error is the square of the step
    log_temperature = root(too_cold_by, low, high, halvings)
    moment = jnp.sum(chance * jnp.exp((values - top) * jnp.exp(-log_temperature)), -1, keepdims=True)
    return (top + jnp.exp(log_temperature) * jnp.log(moment / tail))[..., 0]


def smooth_shortfall_probability(
    losses: Real[ArrayLike, "*batch samples"], threshold: _Scalar, weights: _Weights = None, *, smoothing: _Scalar
) -> Float[Array, "*batch"]:
    """Compute the chance that the loss passes a threshold, smoothed for training.

    `E[s(loss − threshold)]`, where the cubic `s` rises from 0 at `−smoothing` to 1 at `smoothing`.

    It lies between the exact chances of passing `threshold + smoothing` and `threshold − smoothing`.

    Args:
        losses: The samples, along the last axis.
        threshold: The loss that must be passed.
        weights: Each sample's relative weight. One of 0 marks a gap.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.

    Example:
        >>> value = diffins.losses.smooth_shortfall_probability(jnp.array([0.0, 0.1, 0.2, 0.5]), 0.15, smoothing=0.001)
        >>> round(float(value), 2)
        0.5
    """
    values, chance = _samples(losses, weights)
    passes = jnp.where(jnp.asarray(smoothing) > 0, step(values - threshold, _width(smoothing)), values > threshold)
    return jnp.sum(chance * passes, -1)


def smooth_certainty_equivalent_loss(
    losses: Real[ArrayLike, "*batch samples"],
    risk_aversion: _Scalar,
    weights: _Weights = None,
    *,
    wealth: _Scalar | None = None,
    smoothing: _Scalar,
) -> Float[Array, "*batch"]:
    """Compute the sure loss that is as bad as the uncertain one, smoothed for training.

    `measures.certainty_equivalent_loss`, kept finite at ruin.

    It is exact while `wealth − loss ≥ smoothing`. Below that, the log of wealth continues along its tangent.

    Args:
        losses: The samples, along the last axis.
        risk_aversion: Relative where `wealth` is given, and else for each unit of loss.
        weights: Each sample's relative weight. One of 0 marks a gap.
        wealth: Before any loss, for CRRA utility. Without it, utility is exponential.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.

    Example:
        >>> losses = jnp.array([0.0, 0.75])
        >>> value = diffins.losses.smooth_certainty_equivalent_loss(losses, 1.0, wealth=1.0, smoothing=0.001)
        >>> round(float(value), 2)
        0.5
    """
    values, chance = _samples(losses, weights)
    if wealth is None:
        return jax.nn.logsumexp(risk_aversion * values, -1, b=chance) / risk_aversion
    logs, power = soft_log(1 - values / wealth, _width(smoothing / wealth)), 1.0 - risk_aversion
    is_log = jnp.abs(power) < 1e-4
    mean = jnp.sum(chance * logs, -1)
    near_log = mean + power * jnp.sum(chance * (logs - mean[..., None]) ** 2, -1) / 2
    power = jnp.where(is_log, 1.0, power)
    certain = jnp.where(is_log, near_log, jax.nn.logsumexp(power * logs, -1, b=chance) / power)
    return -jnp.expm1(certain) * wealth


def smooth_capital(
    payouts: Real[ArrayLike, "zones periods"],
    capital_tail: _Scalar = 0.01,
    exposure: Real[ArrayLike, "zones"] | None = None,
    weights: Real[ArrayLike, "periods"] | None = None,
    observed: Bool[ArrayLike, "zones periods"] | None = None,
    *,
    smoothing: _Scalar,
) -> Float[Array, ""]:
    """Compute the capital that a portfolio's payouts call for, smoothed for training.

    `smooth_cvar(portfolio payout) − E[portfolio payout]`, with the arguments of `measures.capital`.

    `smoothing` applies to the portfolio's payout rate, so the result is never below the exact capital and at most
    `smoothing · total exposure` above it.

    Args:
        payouts: Rates, of shape (zones, periods).
        capital_tail: The share of the worst periods that capital must cover.
        exposure: Each zone's sum insured. By default it is 1.
        weights: Each period's relative weight.
        observed: False at the gaps.
        smoothing: How widely corners are rounded, in the units of the loss. At 0 the value is exact.

    Example:
        >>> payouts = jnp.array([[0.0, 0.0, 0.0, 0.4], [0.0, 0.0, 0.2, 0.2]])
        >>> value = diffins.losses.smooth_capital(payouts, 0.25, smoothing=0.001)
        >>> round(float(value), 2)
        0.4
    """
    rates = jnp.asarray(payouts) * 1.0
    present = jnp.ones(rates.shape, bool) if observed is None else jnp.asarray(observed)
    amounts = jnp.ones(rates.shape[0]) if exposure is None else jnp.asarray(exposure) * 1.0
    insured = jnp.matmul(amounts, present * 1.0, precision=HIGHEST)
    paid = jnp.matmul(amounts, jnp.where(present, rates, 0.0), precision=HIGHEST)
    by_period = (insured > 0) * jnp.asarray(1.0 if weights is None else weights)
    portfolio, chance = _samples(paid / jnp.where(insured > 0, insured, 1.0), by_period)
    worst = smooth_cvar(portfolio, capital_tail, chance, smoothing=smoothing)
    return amounts.sum() * (worst - jnp.sum(chance * portfolio))


def _width(smoothing: ArrayLike) -> Array:
    """Give the smoothing's width. It is never quite 0, which the rounded kinks divide by."""
    return jnp.maximum(jnp.asarray(smoothing) * 1.0, 1e-18)


def _samples(losses: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array]:
    """Values and their probabilities. Gaps take the worst value, which keeps brackets tight and NaN out."""
    values = jnp.asarray(losses) * 1.0
    chance = jnp.broadcast_to(jnp.asarray(1.0 if weights is None else weights, values.dtype), values.shape)
    worst = jax.lax.stop_gradient(jnp.where(chance > 0, values, -jnp.inf).max(-1, keepdims=True))
    return jnp.where(chance > 0, values, worst), chance / chance.sum(-1, keepdims=True)
