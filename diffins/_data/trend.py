"""Yields become losses: the shortfall from a trend. The curves serve NumPy and JAX arrays alike."""

from typing import NamedTuple

import jax.numpy as jnp

from .._common.arrays import Array, ratio
from .._runtime.passes import OnDevice, exactly_over_zones
from .lines import Lines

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
        """In all periods, from those that have weight."""
        lines = Lines(weights, times, seasons)
        level = lines.mean(yields)
        if self.kind == "none":
            return level + 0 * yields
        if self.kind == "line":
            return lines.through(yields).clip(_FLOOR * level)
        straight, changes = lines.slope(yields), [level * change * (lines.variance > 0) for change in self.bend]
        for turn in range(_REWEIGHTINGS + 1 if self.kind == "spline" else 0):
            changes = self.changes_of_slope(lines, yields)
            if turn < _REWEIGHTINGS:
                bent = self._bent(changes, times)
                off = abs(yields - bent - lines.through(yields - bent))
                reach = _OUTLYING * Lines(weights, times, seasons).mean(off) + 1e-30
                lines = Lines(weights * reach / off.clip(reach), times, seasons)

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


@exactly_over_zones
def trend_and_loss(
    yields: Array, observed: Array, *, trend: Trend, times: Array, period_weight: Array, seasons: Array
) -> OnDevice:
    """The trend and `clip(1 − yield / trend, 0, 1)` in all periods, with the trend fitted on those that have weight.

    Each unit has its own, and one with no such period takes its zone's. So has each season, since a short one may
    yield half as much as a long one by nature.
    """
    weights = jnp.where(observed, period_weight, 0.0)
    own = trend.fitted(yields, weights, times, seasons)
    if yields.shape[1] > 1:
        total = weights.sum(axis=1, keepdims=True)
        zone_yields = ratio(jnp.sum(weights * yields, axis=1, keepdims=True), total)
        own = jnp.where(weights @ seasons @ seasons.T > 0, own, trend.fitted(zone_yields, total, times, seasons))
    loss = jnp.minimum(1 - ratio(yields, own), 1.0)
    return OnDevice((own, jnp.where(observed & (own > 0) & (loss > _ROUNDING), loss, 0.0)))
