"""Kinks and jumps, rounded off over `[−width, width]` with polynomials, so that a step needs no `exp`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

HIGHEST = jax.lax.Precision.HIGHEST  # matmuls otherwise drop to TF32 on GPUs and bfloat16 on TPUs


def ramp(x: ArrayLike, width: ArrayLike) -> jax.Array:
    """The derivative of `hinge`: 0 below `−width`, 1 above `width`, and straight between."""
    return jnp.clip(x * (0.5 / jnp.asarray(width)) + 0.5, 0.0, 1.0)


@jax.custom_jvp
def hinge(x: ArrayLike, width: ArrayLike) -> jax.Array:
    """`max(x, 0)`, rounded off. It lies above the kink by `width / 4` at most."""
    return jnp.maximum(x, width * ramp(x, width) ** 2)


def _hinge_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # By hand, since the two branches of the maximum touch, and rounding would pick between them.
    x, width = primals
    value, slope = hinge(x, width), ramp(x, width)
    parts = zip(tangents, (slope, slope * (1 - slope)), strict=True)
    live = [t * part for t, part in parts if not isinstance(t, jax.custom_derivatives.SymbolicZero)]
    return value, sum(live[1:], live[0])


hinge.defjvp(_hinge_jvp, symbolic_zeros=True)


def positive_part(x: ArrayLike, smoothing: ArrayLike) -> jax.Array:
    """`hinge` for any smoothing. At a plain 0 it is `max(x, 0)` to the last digit, since payouts are settled on it."""
    if isinstance(smoothing, int | float) and smoothing == 0:
        return jnp.maximum(jnp.asarray(x) * 1.0, 0.0)
    return hinge(jnp.asarray(x) * 1.0, jnp.maximum(jnp.asarray(smoothing) * 1.0, 1e-18))


def step(x: ArrayLike, width: ArrayLike) -> jax.Array:
    """The indicator of `x > 0`, rounded off with a cubic."""
    rise = ramp(x, width)
    return rise * rise * (3 - 2 * rise)


def step_density(x: ArrayLike, width: ArrayLike) -> jax.Array:
    """The derivative of `step`."""
    rise = ramp(x, width)
    return 3 * rise * (1 - rise) / width


def bisect(
    too_low: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array, halvings: int | None = None
) -> jax.Array:
    """The point in `[low, high]` where `too_low` turns false, by default to the precision of the type."""

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bracket[0] + bracket[1]) / 2
        rise = too_low(middle)
        return jnp.where(rise, middle, bracket[0]), jnp.where(rise, bracket[1], middle)

    return jax.lax.fori_loop(0, halvings or jnp.finfo(low.dtype).nmant + 2, halve, (low, high))[1]


def root(
    falling: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array, halvings: int | None = None
) -> jax.Array:
    """The point in `[low, high]` where each element of `falling` passes 0, with its derivatives of every order."""

    def solve(function: Callable, _: jax.Array) -> jax.Array:
        return bisect(lambda point: function(point) > 0, *jax.lax.stop_gradient((low, high)), halvings)

    def divide_by_slope(tangent: Callable, change: jax.Array) -> jax.Array:
        slope = tangent(jnp.ones_like(change))
        return jnp.where(slope != 0, change / jnp.where(slope != 0, slope, 1.0), 0.0)

    return jax.lax.custom_root(falling, low, solve, divide_by_slope)


def soft_log(x: ArrayLike, floor: ArrayLike) -> jax.Array:
    """`log x`, continued along its tangent below `floor`, so that ruin is steep but finite."""
    return jnp.log(jnp.maximum(x, floor)) + jnp.minimum(jnp.asarray(x) / floor - 1, 0.0)


def repeated(values: jax.Array, like: jax.Array) -> jax.Array:
    """Each value along `like`'s further axes. Its gradient is summed by a matrix product, which is quick on a CPU."""
    size = math.prod(like.shape[values.ndim :])

    @jax.custom_jvp
    def along_a_row(values: jax.Array) -> jax.Array:
        return jnp.broadcast_to(values[..., None], (*values.shape, size))

    @along_a_row.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        ones = jax.lax.optimization_barrier(jnp.ones((1, size), tangents[0].dtype))
        return along_a_row(*primals), jnp.matmul(tangents[0][..., None], ones, precision=HIGHEST)

    return along_a_row(values).reshape(like.shape)
