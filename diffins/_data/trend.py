"""Yields become losses: the shortfall from a straight trend."""

import jax.numpy as jnp

from .._common.arithmetic import ratio
from .._runtime.passes import Array, Kept, exactly_over_zones

_PERIODS_FOR_A_SLOPE = 5  # through fewer, a line explains the bad years away
_ROUNDING = 1e-10  # a yield on its trend has no loss
_FLOOR = 0.1  # of the mean yield; an extrapolated line must not reach zero


@exactly_over_zones
def trend_and_loss(yields: Array, observed: Array, *, times: Array, period_weight: Array, seasons: Array) -> Kept:
    """The trend and `clip(1 − yield / trend, 0, 1)` in all periods, with the trend fitted on those that have weight.

    Each unit has its own, and one with no such period takes its zone's. So has each season, since a short one may
    yield half as much as a long one by nature.
    """
    weights = jnp.where(observed, period_weight, 0.0)
    own = _line(yields, times, weights, seasons)
    if yields.shape[1] > 1:
        total = weights.sum(axis=1, keepdims=True)
        zone_yields = ratio(jnp.sum(weights * yields, axis=1, keepdims=True), total)
        own = jnp.where(weights @ seasons @ seasons.T > 0, own, _line(zone_yields, times, total, seasons))
    loss = jnp.minimum(1 - ratio(yields, own), 1.0)
    return Kept((own, jnp.where(observed & (own > 0) & (loss > _ROUNDING), loss, 0.0)))


def _line(yields: Array, times: Array, weights: Array, seasons: Array) -> Array:
    def total(values: Array) -> Array:
        """Over the periods of each period's season."""
        return values.sum(axis=-1, keepdims=True) if seasons.shape[1] == 1 else values @ seasons @ seasons.T

    chance = ratio(weights, total(weights))
    level, elapsed = total(chance * yields), times - total(chance * times)
    variance = total(chance * elapsed**2)
    enough = (total(1.0 * (weights > 0)) >= _PERIODS_FOR_A_SLOPE) & (variance > 0)
    slope = total(chance * elapsed * yields) / jnp.where(enough, variance, jnp.inf)
    return jnp.maximum(level + slope * elapsed, _FLOOR * level)
