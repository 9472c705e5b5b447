"""Exact tails of weighted samples, in JAX. Arrays have zones first, and a sample of weight 0 is a gap."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .. import losses
from .._common.arrays import Array, PerCell, PerSample, PerZone, Scalar, ratio
from .._data.device_panel import PanelBlock

Draws = Float[Array, "draws periods"]  # the weight of each period in each resample
ByDraw = Float[Array, "zones draws"]


def _slack(values: Float[Array, "..."]) -> float:
    """Sums of probabilities are off by rounding: five samples in a hundred must count as a tail of 0.05."""
    return 1 + (1e-11 if values.dtype == jnp.float64 else 1e-5)


@jax.custom_jvp
def value_at_risk(values: PerSample, weights: PerSample, tail: Scalar) -> PerZone:
    """The least `t` with `P(value > t) ≤ tail`, for (zones, samples) values whose weights sum to 1.

    It halves a bracket and snaps both ends to samples, which takes about `log₂ samples` passes and no sort.
    """
    low = jnp.where(weights > 0, values, jnp.inf).min(axis=1)
    high = jnp.where(weights > 0, values, -jnp.inf).max(axis=1)
    values = jnp.where(weights > 0, values, low[:, None])
    start = tuple(jnp.asarray(first, values.dtype) for first in (0.0, jnp.inf, -jnp.inf))

    def narrowed(bracket: tuple[PerZone, PerZone]) -> tuple[PerZone, PerZone]:
        low, high = bracket
        middle = jnp.where((low + high) / 2 < high, (low + high) / 2, low)
        above = values > middle[:, None]
        parts = jnp.where(above, weights, 0.0), jnp.where(above, values, jnp.inf), jnp.where(above, -jnp.inf, values)
        chance, next_up, next_down = jax.lax.reduce(
            parts, start, lambda a, b: (a[0] + b[0], jnp.minimum(a[1], b[1]), jnp.maximum(a[2], b[2])), (1,)
        )
        too_low = chance > tail * _slack(values)
        return jnp.where(too_low, next_up, low), jnp.where(too_low, high, next_down)

    return jax.lax.while_loop(lambda bracket: jnp.any(bracket[0] < bracket[1]), narrowed, (low, high))[0]


@value_at_risk.defjvp
def _moves_with_its_sample(primals: tuple, tangents: tuple) -> tuple[PerZone, PerZone]:
    level = value_at_risk(*primals)
    at_level = primals[1] * (primals[0] == level[:, None])
    return level, ratio(jnp.sum(at_level * tangents[0], axis=1), at_level.sum(axis=1))


def conditional_value_at_risk(values: PerSample, weights: PerSample, tail: Scalar) -> PerZone:
    return losses.smooth_cvar(values, tail, weights, smoothing=0, level=value_at_risk(values, weights, tail))


def resampled_tails(block: PanelBlock, values: PerCell, period_weights: Draws, tail: Scalar) -> tuple[ByDraw, ByDraw]:
    """Give VaR and CVaR under each row of `period_weights`.

    A draw changes only the weights, so the cells are sorted once. They are then walked from the worst down, until
    every draw's tail is full.
    """
    zones, _, periods = values.shape
    size = block.masked(block.unit_weight[..., None])
    keys = jnp.where(block.counted, -values, jnp.inf).reshape(zones, -1)
    order = jnp.argsort(keys, axis=1, stable=False)
    worst_first, sizes = (jnp.take_along_axis(x.reshape(zones, -1), order, 1).T for x in (block.masked(values), size))
    period, room = order.T % periods, tail * size.sum(axis=1) @ period_weights.T
    margin = room * (_slack(values) - 1)

    def is_unfinished(state: tuple) -> Bool[Array, ""]:
        return (state[0] < len(period)) & jnp.any((state[1] >= -margin) & (room > 0))

    def taken_in(state: tuple) -> tuple:
        rank, left, level, total = state
        value, weight = worst_first[rank][:, None], sizes[rank][:, None] * period_weights.T[period[rank]]
        level = jnp.where((left >= -margin) & (weight > 0), value, level)
        return rank + 1, left - weight, level, total + value * jnp.clip(left, 0.0, weight)

    _, _, level, total = jax.lax.while_loop(is_unfinished, taken_in, (0, room, 0 * room, 0 * room))
    return level, ratio(total, room)
