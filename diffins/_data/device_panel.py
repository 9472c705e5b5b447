"""A panel as compiled code sees it: a block of its zones, what its masks add up to, and the whole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio
from .._runtime import ByCell, Common, Summed, exact_program, exactly_over_zones, fetch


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
        """Give, for each unit, the sum of (zones, units, ...) values over the units at its site."""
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
        variance = self.mean((values - self.mean(values)[:, None, None]) ** 2)
        spread = jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (variance > 0)  # so that its gradient is finite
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
        """Give the probabilities of `samples`, as one row where all zones have the same."""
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


class Summary(NamedTuple):
    """Of each zone's values. All are 0 where it has no history."""

    mean: Array
    deviation: Array
    least: Array
    most: Array


class Tally(NamedTuple):
    unit_weight: Array  # (zones, units)
    unit_chance: Array  # (zones, units): the unit's part of its zone's weight
    has_rows: Array  # (zones, units)
    exposure: Array  # (zones,): the sum over the zone's units, averaged over its periods
    duration: Array  # (zones,): the total weight of its periods
    samples: Array  # (zones,): how many of its cells have weight
    periods: Array  # (zones,): how many have a row
    groups: Array  # (zones,): how many independent ones have weight
    losses: Summary
    share: Array  # (zones,): of the total exposure
    fitting_share: Array  # (zones,): of the total duration
    present_share: Array  # (periods,): of the total exposure, that is observed
    portfolio_weight: Array  # (periods,): each one's probability for the portfolio
    portfolio_loss: Array  # (periods,): the mean by exposure, over the zones that are present
    has_outcomes: Array  # (periods,): how many cells are observed
    independent_periods: Array
    total_exposure: Array


class Tallied:
    """The tally of some cells. It is counted when first needed, and comes to the host only if that reads it."""

    def __init__(self, key: tuple, count: Callable[[], Tally]) -> None:
        self.key = key  # it tells what was counted
        self.on_device = counted = cache(count)
        self.on_host = cache(lambda: fetch(counted()))


class ZoneMeans:
    """What a panel and its form inside a program share. The arithmetic serves NumPy and JAX arrays alike."""

    tally: Tally

    @property
    def known(self) -> Array:
        """Whether each zone has any history. In a fold, some may have none."""
        return self.tally.duration > 0

    def largest(self, values: Array) -> Array:
        """Among the zones that have a history."""
        return values.max(where=self.known, initial=-np.inf)

    def average(self, values: Array) -> Array:
        """The plain mean over the zones that have a history."""
        return ratio(values.sum(where=self.known), self.known.sum())

    def weighted(self, rates: Array) -> Array:
        """The exposure-weighted mean over the zones."""
        return self.tally.share @ rates

    @property
    def losses(self) -> Summary:
        return self.tally.losses

    @property
    def exposure(self) -> Array:
        return self.tally.exposure

    @property
    def exposure_share(self) -> Array:
        return self.tally.share

    @property
    def fitting_share(self) -> Array:
        return self.tally.fitting_share

    @property
    def present_share(self) -> Array:
        return self.tally.present_share

    @property
    def portfolio_weight(self) -> Array:
        return self.tally.portfolio_weight


@exact_program
def tallied(
    observed: Array, loss: Array, amount: Array | None, *, periods: Array, period_weight: Array, group: Array | None
) -> tuple[ByCell, Tally]:
    """The mask and the losses of the given periods alone, and their tally."""
    cells, by_zone, sums = _counted(observed, loss, amount, periods=periods, period_weight=period_weight, group=group)
    insured, lost, has_outcomes, total_exposure, total_duration = sums
    chance = period_weight * (insured > 0)
    by_period = ratio(insured, total_exposure), ratio(chance, chance.sum()), ratio(lost, insured), has_outcomes
    groups = chance if group is None else jax.ops.segment_sum(chance, group, len(group))
    shares = ratio(by_zone[3], total_exposure), ratio(by_zone[4], total_duration)
    return ByCell(cells), Tally(*by_zone, *shares, *map(Common, by_period), jnp.sum(groups > 0), total_exposure)  # type: ignore[call-arg]


@exactly_over_zones
def _counted(
    observed: Array, loss: Array, amount: Array | None, *, periods: Array, period_weight: Array, group: Array | None
) -> tuple:
    observed &= periods
    presence, loss = jnp.where(observed, period_weight, 0.0), jnp.where(observed, loss, 0.0)
    mass, duration = presence.sum(axis=-1), presence.max(axis=1).sum(axis=-1)
    unit_exposure = 1.0 * (mass > 0)
    if amount is not None:
        stated = jnp.where(jnp.isnan(amount), 0.0, presence)
        unit_exposure = ratio(jnp.sum(stated * jnp.nan_to_num(amount), axis=-1), stated.sum(axis=-1))
    size = jnp.where(unit_exposure.any(axis=1, keepdims=True), unit_exposure, 1.0)
    unit_weight = ratio(size, jnp.sum(size * mass, axis=1, keepdims=True))
    exposure = ratio(jnp.sum(unit_exposure * mass, axis=1), duration)
    block = PanelBlock(observed, loss, unit_weight, exposure, None, period_weight, None, group)
    present = 1.0 * block.counted.any(axis=1)
    samples, with_rows = block.counted.sum(axis=(1, 2)), observed.any(axis=1).sum(axis=1)
    counts = samples, with_rows, (block.by_group(present) > 0).sum(axis=1)
    units = unit_weight, unit_weight * mass, observed.any(axis=-1)
    by_zone = *units, exposure, duration, *counts, summary_of(block, loss)  # the first fields of a `Tally`
    sums = exposure @ present, block.exposed(loss), observed.sum(axis=(0, 1)), exposure.sum(), duration.sum()
    return ByCell((observed, loss)), by_zone, Summed(sums)


def summary_of(block: PanelBlock, values: Array) -> Summary:
    return Summary(block.mean(values), block.deviation(values), *block.extent(values))


summary = exactly_over_zones(summary_of)


@exactly_over_zones
def spliced(values: Array, others: Array, *, periods: Array) -> ByCell:
    """`values`, with `others` in the given periods."""
    return ByCell(jnp.where(periods, others, values))


@exactly_over_zones
def scaled(values: Array, *, units: Array) -> ByCell:
    return ByCell(units * values)


@exactly_over_zones
def exposed(block: PanelBlock, rates: Array) -> Summed:
    return Summed(block.exposed(rates))


@exactly_over_zones
def unit_sums(block: PanelBlock, values: Array) -> Array:
    return jnp.sum(block.weight * block.masked(values), axis=-1)


@exactly_over_zones
def recorded(has_weather: Array, unit_chance: Array, *, periods: Array) -> ByCell:
    return ByCell(has_weather & (unit_chance > 0)[..., None] & periods)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DevicePanel(ZoneMeans):
    cells: PanelBlock
    tally: Tally
    layer: Array | None
    book: Array | None
    longer: "DevicePanel | None"  # where some cells have weather but no outcome

    @property
    def record(self) -> "DevicePanel":
        return self.longer or self

    def for_blocks(self) -> PanelBlock:
        return self.cells.for_blocks()
