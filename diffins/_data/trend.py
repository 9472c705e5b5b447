"""Yields become losses: the shortfall from a trend. The curves serve NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio
from .._runtime import ByCell, exactly_over_zones

_PERIODS_FOR_A_SLOPE = 5  # through fewer, a line explains the bad years away
PERIODS_FOR_A_LEVEL = 3  # likewise for a unit's own mean


class Lines:
    """Periods are the last axis. Each result has, in every period, the value for that period's season."""

    def __init__(self, weights: Array, times: Array, seasons: Array) -> None:
        self.seasons, self.times = seasons, times
        self.count = self.total(1.0 * (weights > 0))
        self.chance = ratio(weights, self.total(weights))
        self.middle = self.mean(times)
        self.variance = self.mean((times - self.middle) ** 2) * (self.count >= _PERIODS_FOR_A_SLOPE)

    def total(self, values: Array) -> Array:
        if self.seasons.shape[1] == 1:
            return values.sum(axis=-1, keepdims=True)
        return values @ self.seasons @ self.seasons.T

    def mean(self, values: Array) -> Array:
        return self.total(self.chance * values)

    def slope(self, values: Array) -> Array:
        return ratio(self.mean((self.times - self.middle) * values), self.variance)

    def through(self, values: Array, at: Array = None) -> Array:
        return self.mean(values) + self.slope(values) * ((self.times if at is None else at) - self.middle)


KINDS = ("none", "line", "bend", "spline")
_ROUNDING = 1e-10  # a yield on its trend has no loss
_FLOOR = 0.1  # of the mean yield; an extrapolated line must not reach zero
# Huber's: residuals beyond this many mean absolute deviations count less, so that a disaster does not bend the trend.
_OUTLYING, _REWEIGHTINGS = 1.7, 3
# The ridge on a spline's changes of slope, in squared spans over the number of periods. It halves them at ten periods.
_STIFFNESS = 0.02


class Trend(NamedTuple):
    """A `spline` or a `bend` is straight but for a change of slope at each of two knots."""

    kind: str = "line"
    knots: tuple[float, float] = (0.0, 0.0)
    bend: tuple[float, float] = (0.0, 0.0)  # the changes that all zones share, for each unit of a zone's mean yield

    def fitted(self, yields: Array, weights: Array, times: Array, seasons: Array) -> Array:
        """Give the trend in all periods, from those that have weight."""
        lines = Lines(weights, times, seasons)
        level = lines.mean(yields)
        if self.kind == "none":
            return level + 0 * yields
        if self.kind == "line":
            return lines.through(yields).clip(_FLOOR * level)
        changes = [level * change * (lines.variance > 0) for change in self.bend]
        robust = weights
        for _ in range(_REWEIGHTINGS if self.kind == "spline" else 0):
            robust = self.reweighted(yields, weights, robust, times, seasons)
        if self.kind == "spline":
            changes = self.changes_of_slope(Lines(robust, times, seasons), yields)
        return self.curve(yields, lines, robust, changes)

    def reweighted(self, yields: Array, weights: Array, robust: Array, times: Array, seasons: Array) -> Array:
        """The `weights`, lowered where a yield is far from the spline that the `robust` ones give."""
        lines = Lines(robust, times, seasons)
        bent = self._bent(self.changes_of_slope(lines, yields), times)
        off = abs(yields - bent - lines.through(yields - bent))
        reach = _OUTLYING * Lines(weights, times, seasons).mean(off) + 1e-30
        return weights * reach / off.clip(reach)

    def curve(self, yields: Array, plain: Lines, weights: Array, changes: list[Array]) -> Array:
        times, straight, level = plain.times, plain.slope(yields), plain.mean(yields)
        lines = Lines(weights, times, plain.seasons)
        # Beyond a row's own periods a curve goes on straight. It does not turn round, or get steeper than the line.
        where = weights.__array_namespace__().where
        first = where(weights > 0, times, times.max()).min(axis=-1, keepdims=True)
        inside = times.clip(first, where(weights > 0, times, first).max(axis=-1, keepdims=True))
        rest = yields - self._bent(changes, times)
        slope = lines.slope(rest) + sum(
            change * (inside > knot) for change, knot in zip(changes, self.knots, strict=True)
        )
        beyond = slope.clip(straight.clip(None, 0.0), straight.clip(0.0)) * (times - inside)
        return (lines.through(rest, inside) + self._bent(changes, inside) + beyond).clip(_FLOOR * level)

    def _bent(self, changes: list[Array], times: Array) -> Array:
        return sum(change * (times - knot).clip(0.0) for change, knot in zip(changes, self.knots, strict=True))

    def changes_of_slope(self, lines: Lines, yields: Array, shared: bool = False) -> list[Array]:
        """Ridge regression on the two hinges, once each row's own line is taken out of all three."""
        hinges = [(lines.times - knot).clip(0.0) for knot in self.knots]
        first, second, left = ((values - lines.through(values)) * (lines.variance > 0) for values in (*hinges, yields))
        pairs = (first, first), (first, second), (second, second), (first, left), (second, left)
        moments = [lines.mean(one * other) for one, other in pairs]
        ridge = ratio(_STIFFNESS * (3 * (self.knots[1] - self.knots[0])) ** 2, lines.count)
        if shared:
            *moments, ridge = ((each * lines.count).mean() for each in (*moments, 0.1 * ridge))
        a, b, c, p, q = moments
        determinant = (a + ridge) * (c + ridge) - b**2
        return [ratio((c + ridge) * p - b * q, determinant), ratio((a + ridge) * q - b * p, determinant)]


def trend_and_loss(yields: Any, observed: Any, *, trend: Trend, **periods: Array) -> tuple[Any, Any]:
    """The kind is given as a number, so that folds and tables that choose differently share one program."""
    kind = np.int32(KINDS.index(trend.kind))
    return fitted_trend_and_loss(yields, observed, kind=kind, trend=trend._replace(kind="spline"), **periods)


def _fitted(kind: Array, trend: Trend, yields: Array, weights: Array, times: Array, seasons: Array) -> Array:
    """`Trend.fitted`, with each part compiled once. A curve with no changes of slope is the line."""
    plain, is_spline = Lines(weights, times, seasons), kind == KINDS.index("spline")
    level = plain.mean(yields)

    def reweighted(_: Array, robust: Array) -> Array:
        return trend.reweighted(yields, weights, robust, times, seasons)

    robust = jax.lax.fori_loop(0, _REWEIGHTINGS * is_spline, reweighted, weights)
    own = trend.changes_of_slope(Lines(robust, times, seasons), yields)
    changes = [jnp.where(is_spline, a, level * b * (plain.variance > 0)) for a, b in zip(own, trend.bend, strict=True)]
    return jnp.where(kind == KINDS.index("none"), level, trend.curve(yields, plain, robust, changes))


@exactly_over_zones
def fitted_trend_and_loss(
    yields: Array, observed: Array, *, kind: Array, trend: Trend, times: Array, period_weight: Array, seasons: Array
) -> ByCell:
    """The trend and `clip(1 − yield / trend, 0, 1)` in all periods, with the trend fitted on those that have weight.

    Each unit has its own, and one with too few such periods takes its zone's. Each season has its own too, since a
    short one may yield half as much as a long one by nature.
    """
    weights = jnp.where(observed, period_weight, 0.0)
    own = _fitted(kind, trend, yields, weights, times, seasons)
    if yields.shape[1] > 1:
        total = weights.sum(axis=1, keepdims=True)
        zone_yields = ratio(jnp.sum(weights * yields, axis=1, keepdims=True), total)
        periods, of_zone = (Lines(each, times, seasons).count for each in (weights, total))
        has_history = periods >= jnp.minimum(of_zone, PERIODS_FOR_A_LEVEL)
        own = jnp.where(has_history, own, _fitted(kind, trend, zone_yields, total, times, seasons))
    loss = jnp.minimum(1 - ratio(yields, own), 1.0)
    return ByCell((own, jnp.where(observed & (own > 0) & (loss > _ROUNDING), loss, 0.0)))
