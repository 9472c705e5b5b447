"""A block of a panel's zones, as a compiled pass sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._common.arrays import Array, ratio
from .._runtime.marks import Common


class PanelBlock(NamedTuple):
    """Values at the gaps, and in periods that are held out, have no weight and must not be read in any other way."""

    observed: Array | None  # (zones, units, periods), or None where no zone has a gap
    loss: Array
    unit_weight: Array  # (zones, units), so scaled that `weight` sums to 1 in each zone
    share: Array  # (zones,): of the total exposure
    fitting_share: Array  # (zones,): of a regression. A zone counts for as long as it was observed, whatever its size
    period_weight: Array  # (periods,)
    seasons: Array = None  # (periods, seasons): 1 at each period's own
    group: Array | None = None  # (periods,), or None where each period stands alone
    first_unit: Array | None = None  # (zones, units): the first at the same site, or None where a zone is one site

    def for_blocks(self) -> "PanelBlock":
        return self._replace(**{name: Common(getattr(self, name)) for name in ("period_weight", "seasons", "group")})

    def at_site(self, values: Array) -> Array:
        """For each unit, the sum of (zones, units, ...) values over the units at its site."""
        if self.first_unit is None:
            return jnp.broadcast_to(values.sum(axis=1, keepdims=True), values.shape)
        return jax.vmap(lambda own, site: jax.ops.segment_sum(own, site, len(site))[site])(values, self.first_unit)

    @property
    def weight(self) -> Array:
        """Each cell's probability within its zone."""
        return self.masked(self.unit_weight[..., None] * self.period_weight)

    @property
    def counted(self) -> Array:
        return self.weight > 0

    @property
    def fitting_weight(self) -> Array:
        return self.weight * self.fitting_share[:, None, None]

    def masked(self, values: Array) -> Array:
        if self.observed is None:
            return jnp.broadcast_to(values, self.loss.shape)
        return jnp.where(self.observed, values, 0.0)

    def mean(self, values: Array) -> Array:
        return jnp.sum((self.masked(values) @ self.period_weight) * self.unit_weight, axis=1)

    def reweighted(self, period_weight: Array) -> "PanelBlock":
        """Other weights on the periods, while every unit keeps its size."""
        other = self._replace(period_weight=period_weight)
        return other._replace(unit_weight=ratio(self.unit_weight, other.mean(1.0)[:, None]))

    def extent(self, values: Array) -> tuple[Array, Array]:
        """Each zone's least and largest value. Both are 0 where it has no history."""
        least, most = (jnp.where(self.counted, sign * values, -jnp.inf).max(axis=(1, 2)) for sign in (-1, 1))
        return jnp.where(least > -jnp.inf, -least, 0.0), jnp.where(most > -jnp.inf, most, 0.0)

    def deviation(self, values: Array) -> Array:
        least, most = self.extent(values)  # a constant's deviation would be rounding noise
        spread = jnp.sqrt(self.mean((values - self.mean(values)[:, None, None]) ** 2))
        return spread * (most - least > max(1e-12, 4 * jnp.finfo(spread.dtype).eps) * jnp.abs(most))

    def exposed(self, rates: Array) -> Array:
        """Each period's sum over these zones of their rate times their share of the exposure."""
        if rates.shape[1] == 1:
            return self.share @ self.masked(rates)[:, 0]
        size = self.masked(self.unit_weight[..., None]) * (self.period_weight > 0)
        return self.share @ ratio(jnp.sum(size * self.masked(rates), axis=1), size.sum(axis=1))

    def samples(self, values: Array) -> tuple[Array, Array]:
        """`values` and their probabilities as (zones, samples). A zone with no history reads as 0."""
        zones = len(values)
        values, weight = jnp.where(self.counted, values, 0.0).reshape(zones, -1), self.weight.reshape(zones, -1)
        return values, jnp.where(weight.any(axis=1, keepdims=True), weight, 1 / weight.shape[1])

    @property
    def sample_weights(self) -> Array:
        """Those of `samples`, as one row where all zones have the same."""
        if self.observed is None and self.loss.shape[1] == 1:
            return self.period_weight
        return self.samples(self.loss)[1]

    def by_group(self, values: Array) -> Array:
        """(zones, periods) values summed over the periods that are held out together, and so are not independent."""
        return values if self.group is None else jax.ops.segment_sum(values.T, self.group, len(self.group)).T

    def by_season(self, values: Array) -> Array:
        """(zones, units, periods, columns) values as weighted sums of shape (zones, units, seasons, columns)."""
        weight = self.weight[..., None]
        weighted = jnp.where(weight > 0, weight * values, 0.0)
        if self.seasons.shape[1] == 1:
            return weighted.sum(axis=2, keepdims=True)
        return jnp.einsum("zutc,ts->zusc", weighted, self.seasons)
