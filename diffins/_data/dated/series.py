"""A block of zones' series, in JAX: station means, gap filling, evaporation, soil water and summaries."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ... import covers
from ..._common.arrays import Array, ratio
from ..._reading.calendar import own_days
from ..._reading.layout import SOIL_CAPACITY, Layout
from ..._runtime import ByCell, exactly_over_zones

_WET_DAY = 1 - 1e-4  # mm, as in `covers.dry_run`


class GapFilling:
    """A step that no station reports takes the mean of those around it, in the same season.

    Normals from other years would carry held-out weather into training, and would have to go with every term sheet.
    """

    reach = {"day": 15, "dekad": 2, "month": 1}  # noqa: RUF012  steps each way: about a month in all
    least_daily_rain = 1.0  # mm, so that a missing day is never a dry one

    @classmethod
    def filled(cls, values: Float[Array, "*seasons steps"], step: str, least: Array) -> Float[Array, "*seasons steps"]:
        """A gap stays NaN if no step near it is reported."""
        is_gap, steps = jnp.isnan(values), jnp.arange(values.shape[-1])
        near = 1.0 * (jnp.abs(steps - steps[:, None]) <= cls.reach[step])
        reported = (1.0 * ~is_gap) @ near
        guess = jnp.where(reported > 0, ratio(jnp.where(is_gap, 0.0, values) @ near, reported), jnp.nan)
        return jnp.where(is_gap, jnp.maximum(guess, least), values)


class Derivation(NamedTuple):
    """What a program needs to know of a `Layout`."""

    step: str
    rain: int | None  # its row in a series
    temperatures: tuple[int, ...] | None  # those of tmax and tmin, where there is soil water
    has_dry_run: bool
    day_of_year: Float[Array, " steps"]
    parts: Float[Array, "steps parts"]  # 1 where the step lies in that part of the season

    @classmethod
    def of(cls, layout: Layout) -> "Derivation":
        calendar, rain = layout.calendar, None if layout.rain is None else layout.measured.index(layout.rain)
        parts = 1.0 * covers.window(calendar.steps, *np.transpose(list(calendar.parts.values()))).T
        temperatures = layout.weather_rows[:2] if layout.has_soil_water else None
        return cls(calendar.step, rain, temperatures, layout.has_dry_run, 1.0 * calendar.day_of_year, parts)

    def least_filled(self, row: int) -> float:
        return GapFilling.least_daily_rain if row == self.rain and self.step == "day" else -np.inf

    def completed(
        self,
        measured: list[Float[Array, "*seasons steps"]],
        days: Float[Array, "*#seasons steps"],
        latitude: Float[Array, "*#seasons"],
        bounds: Int[Array, "*#seasons 2"] | None,
    ) -> tuple[Float[Array, "*seasons variables steps"], Float[Array, "*seasons features"]]:
        """The series with the variables that follow from the measured ones, and the features of `Layout.summaries`."""
        series, day_of_year, parts = list(measured), self.day_of_year, self.parts
        if bounds is not None:
            steps, count = jnp.arange(len(parts)), parts.shape[1]
            day_of_year = (bounds[..., :1] + steps) % 366 + 1.0
            parts = jax.nn.one_hot(steps * count // (bounds[..., 1:] + 1), count)  # as in `DayCount.parts_of`

        def sums(values: Float[Array, "*#seasons steps"]) -> Float[Array, "*#seasons parts"]:
            return values @ parts if bounds is None else jnp.einsum("...s,...sp->...p", values, parts)

        if self.temperatures and self.rain is not None:
            # The bucket starts each season full. Water stress is the evaporation that its dryness leaves unmet.
            demand = covers.evaporation(*(measured[row] for row in self.temperatures), latitude, day_of_year)  # type: ignore[call-arg]
            water = covers.smooth_soil_water(measured[self.rain], days * demand, SOIL_CAPACITY, smoothing=0)
            series += [water, demand * (1 - water / SOIL_CAPACITY)]
        features = [
            sums(values) if row == self.rain else ratio(sums(values * days), sums(days))
            for row, values in enumerate(series)
        ]
        if self.has_dry_run and self.rain is not None:
            series.append(_dry_run(measured[self.rain], days))
        return jnp.stack(series, axis=-2), jnp.concatenate(features, axis=-1)


def _dry_run(rain: Float[Array, "*seasons steps"], days: Float[Array, "*#seasons steps"]) -> Array:
    def advance(run: Array, today: tuple[Array, Array]) -> tuple[Array, Array]:
        run = jnp.where(today[0] >= _WET_DAY, 0.0, run + today[1])
        return run, run

    by_step = jnp.moveaxis(rain, -1, 0), jnp.moveaxis(days, -1, 0)
    return jnp.moveaxis(jax.lax.scan(advance, 0 * rain[..., 0], by_step)[1], 0, -1)


@exactly_over_zones
def zone_seasons(
    _: None,
    own: Float[Array, "zones variables seasons steps"] | None,
    nearest: Int[Array, "zones variables stations"],
    weights: Float[Array, "zones variables stations"],
    latitude: Float[Array, " zones"],
    bounds: Int[Array, "zones 2"] | None,
    starts: Int[Array, "zones years"] | None,
    stated: Float[Array, "zones variables steps"] | None,
    *,
    years: Int[Array, " years"],
    stations: list[Float[Array, "places seasons steps"]] | None,
    days: Float[Array, "years steps"],
    derivation: Derivation,
    dtype: np.dtype,
) -> tuple[ByCell, Array, Int[Array, "zones variables seasons"], Array]:
    """Work out a block's seasons, from each zone's `own` readings, or else from those of its `nearest` stations.

    With `bounds`, the readings are of whole years, and each zone's seasons are cut from them at its `starts`.
    A gap takes its `stated` value where that is not NaN, and then does not count as one.
    Returns the series, the features, how many steps each variable lacks, and whether some could not be filled.
    """
    measured, missing, unfilled = [], [], []
    if bounds is not None:
        bounds = bounds[:, None]
        days = own_days(bounds, years, days.shape[-1])
    for row in range(weights.shape[1]):
        values = own[:, row] if own is not None else _station_mean(stations[row], nearest[:, row], weights[:, row])  # type: ignore[index]
        if starts is not None:
            values = jnp.where(days > 0, _cut(values, starts, days.shape[-1]), jnp.nan)
        is_gap = jnp.isnan(values)
        lacks = jnp.sum(is_gap & (days > 0), axis=-1, dtype=jnp.int16)
        least = derivation.least_filled(row)
        can_fill = jnp.any((lacks > 0) & (lacks < jnp.sum(days > 0, axis=-1)))
        values = jax.lax.cond(
            can_fill, partial(GapFilling.filled, step=derivation.step, least=least), lambda x: x, values
        )
        if stated is not None:
            is_stated = is_gap & ~jnp.isnan(stated[:, row, None])
            values = jnp.where(is_stated, stated[:, row, None], values)
            lacks -= jnp.sum(is_stated & (days > 0), axis=-1, dtype=jnp.int16)
        values = jnp.where(days > 0, values, 0.0)
        measured.append(jnp.where(jnp.isnan(values), 0.0, values))
        missing.append(lacks)
        unfilled.append(jnp.isnan(values).any(axis=-1))
    series, features = derivation.completed(measured, days, latitude[:, None], bounds)
    return ByCell(series.astype(dtype)), features, jnp.stack(missing, axis=1), jnp.stack(unfilled, axis=1)


def _cut(values: Float[Array, "zones seasons days"], starts: Int[Array, "zones years"], steps: int) -> Array:
    flat, at = values.reshape(len(values), 1, -1), starts[..., None] + jnp.arange(steps)
    return jnp.where((at >= 0) & (at < flat.shape[-1]), jnp.take_along_axis(flat, at, -1, mode="clip"), jnp.nan)


def _station_mean(readings: Float[Array, "places seasons steps"], nearest: Array, weights: Array) -> Array:
    """NaN where none of a zone's stations reports."""

    def with_next(sums: tuple[Array, Array], station: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        values, weight = readings[station[0]], station[1][:, None, None]
        is_gap = jnp.isnan(values)
        return (sums[0] + jnp.where(is_gap, 0.0, weight * values), sums[1] + jnp.where(is_gap, 0.0, weight)), None

    nothing = jnp.zeros((len(nearest), *readings.shape[1:]))
    total, weight = jax.lax.scan(with_next, (nothing, nothing), (nearest.T, weights.T))[0]
    return jnp.where(weight > 0, ratio(total, weight), jnp.nan)
