"""Weather covers: the quantities that real index products are written on, such as degree days between two dates.

Each has an exact form in NumPy and float64, and a `smooth_` twin in JAX that is differentiable in the weather, the
threshold and both ends of the window. Time is the last axis, in steps: days, unless `days` gives each step's length.
A window runs from step `start` to step `end`, both included. Those two and `threshold` broadcast against the leading
axes, so each place may have its own. A value that is NaN or masked makes the result NaN if the window reads it,
and else changes nothing. A window that holds no step is an error.

`softness` rounds off the window's ends over that many steps each way, and `smoothing` rounds off the threshold, in
its own units. At whole steps, with both at 0, the two forms agree.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._common.errors import InputError
from ._common.smoothing import positive_part, ramp

__all__ = [
    "degree_days_above", "degree_days_below", "dry_run", "dry_spell_days", "evaporation", "excess", "mean",
    "rain_deficit", "rain_excess", "shortfall", "smooth_degree_days_above", "smooth_degree_days_below",
    "smooth_dry_run", "smooth_dry_spell_days", "smooth_excess", "smooth_mean", "smooth_rain_deficit",
    "smooth_rain_excess", "smooth_shortfall", "smooth_soil_water", "smooth_window", "soil_water", "window",
]  # fmt: skip

_WET_DAY = 1.0  # mm, as the WMO's climate indices have it
_ROUNDING = 1e-4  # a mean of several stations' 1 mm must not fall short of it


def window(steps: int, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """Mark the steps that lie in a window.

    Args:
        steps: How many the season has.
        start: The window's first step, from 0.
        end: Its last step.

    Example:
        >>> diffins.covers.window(4, 1, 2).tolist()
        [False, True, True, False]
    """
    position = np.arange(steps)
    return (position >= np.asarray(start)[..., None]) & (position <= np.asarray(end)[..., None])


def smooth_window(steps: int, start: ArrayLike, end: ArrayLike, *, softness: ArrayLike) -> jax.Array:
    """Mark the steps that lie in a window, smoothly.

    A trapezoid that is one half at the window's outer edges.

    Args:
        steps: How many the season has.
        start: The window's first step, from 0.
        end: Its last step.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> value = diffins.covers.smooth_window(4, 1, 2, softness=0.5)
        >>> value.round(1).tolist()
        [0.0, 1.0, 1.0, 0.0]
    """
    position, width = jnp.arange(steps), jnp.maximum(softness, 0.5)
    opened = ramp(position + 0.5 - jnp.asarray(start)[..., None], width)
    return jnp.maximum(opened - ramp(position - 0.5 - jnp.asarray(end)[..., None], width), 0.0)


def degree_days_above(
    series: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1
) -> np.ndarray:
    """Sum how far each day lies above a threshold.

    `Σ days · max(series − threshold, 0)`. On soil water or daily rain it measures waterlogging or downpours.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.

    Example:
        >>> diffins.covers.degree_days_above([28.0, 33.0, 35.0, 20.0], 30.0, 0, 3).tolist()
        8.0
    """
    return _total(np.maximum(_exact(series) - _exact(threshold)[..., None], 0.0) * days, start, end)


def degree_days_below(
    series: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1
) -> np.ndarray:
    """Sum how far each day lies below a threshold.

    `Σ days · max(threshold − series, 0)`. On soil water it measures drought.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.

    Example:
        >>> diffins.covers.degree_days_below([28.0, 33.0, 35.0, 20.0], 30.0, 0, 3).tolist()
        12.0
    """
    return degree_days_above(-_exact(series), -_exact(threshold), start, end, days)


def smooth_degree_days_above(
    series: ArrayLike,
    threshold: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    days: ArrayLike = 1,
    *,
    smoothing: ArrayLike,
    softness: ArrayLike,
) -> jax.Array:
    """Sum how far each day lies above a threshold, smoothly.

    Smoothing adds at most `smoothing / 4` for each day of the window.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.
        smoothing: How widely the threshold is rounded off, in its own units.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> weather = jnp.array([28.0, 33.0, 35.0, 20.0])
        >>> value = diffins.covers.smooth_degree_days_above(weather, 30.0, 0, 3, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        8.0
    """
    level = jnp.asarray(threshold)[..., None]
    beyond = _around_gaps(lambda known: positive_part(known - level, smoothing), series)
    return _smooth_total(beyond, start, end, days, softness)


def smooth_degree_days_below(
    series: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1, **widths: ArrayLike
) -> jax.Array:
    """Sum how far each day lies below a threshold, smoothly.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.
        **widths: The `smoothing` of the threshold, and the `softness` of the window's ends.

    Example:
        >>> weather = jnp.array([28.0, 33.0, 35.0, 20.0])
        >>> value = diffins.covers.smooth_degree_days_below(weather, 30.0, 0, 3, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        12.0
    """
    return smooth_degree_days_above(-_traced(series), -jnp.asarray(threshold), start, end, days, **widths)


def rain_deficit(rain: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """Compute how far a window's rain falls short of a threshold.

    `max(threshold − Σ rain, 0)`.

    Args:
        rain: In mm, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.

    Example:
        >>> diffins.covers.rain_deficit([5.0, 0.0, 0.0, 12.0], 20.0, 0, 2).tolist()
        15.0
    """
    return np.maximum(_exact(threshold) - _total(_exact(rain), start, end), 0.0)


def rain_excess(rain: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """Compute how far a window's rain passes a threshold.

    `max(Σ rain − threshold, 0)`.

    Args:
        rain: In mm, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.

    Example:
        >>> diffins.covers.rain_excess([5.0, 0.0, 0.0, 12.0], 10.0, 0, 3).tolist()
        7.0
    """
    return np.maximum(_total(_exact(rain), start, end) - _exact(threshold), 0.0)


def smooth_rain_deficit(
    rain: ArrayLike,
    threshold: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    *,
    smoothing: ArrayLike,
    softness: ArrayLike,
) -> jax.Array:
    """Compute how far a window's rain falls short of a threshold, smoothly.

    Args:
        rain: In mm, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        smoothing: How widely the threshold is rounded off, in its own units.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> rain = jnp.array([5.0, 0.0, 0.0, 12.0])
        >>> value = diffins.covers.smooth_rain_deficit(rain, 20.0, 0, 2, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        15.0
    """
    return positive_part(threshold - _smooth_total(rain, start, end, 1, softness), smoothing)


def smooth_rain_excess(
    rain: ArrayLike,
    threshold: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    *,
    smoothing: ArrayLike,
    softness: ArrayLike,
) -> jax.Array:
    """Compute how far a window's rain passes a threshold, smoothly.

    Args:
        rain: In mm, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        smoothing: How widely the threshold is rounded off, in its own units.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> rain = jnp.array([5.0, 0.0, 0.0, 12.0])
        >>> value = diffins.covers.smooth_rain_excess(rain, 10.0, 0, 3, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        7.0
    """
    return positive_part(_smooth_total(rain, start, end, 1, softness) - threshold, smoothing)


def mean(series: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1) -> np.ndarray:
    """Compute the mean over a window's days.

    Args:
        series: The weather, with time along the last axis.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.

    Example:
        >>> diffins.covers.mean([28.0, 33.0, 35.0, 20.0], 1, 2).tolist()
        34.0
    """
    values = _exact(series)
    return _total(values * days, start, end) / _total(np.ones(values.shape[-1]) * days, start, end)


def shortfall(series: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1) -> Any:
    """Compute how far a window's mean falls short of a threshold.

    `max(threshold − mean, 0)`, as for a vegetation index.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.

    Example:
        >>> diffins.covers.shortfall([28.0, 33.0, 35.0, 20.0], 36.0, 1, 2).tolist()
        2.0
    """
    return np.maximum(_exact(threshold) - mean(series, start, end, days), 0.0)


def excess(series: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1) -> Any:
    """Compute how far a window's mean passes a threshold.

    `max(mean − threshold, 0)`.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.

    Example:
        >>> diffins.covers.excess([28.0, 33.0, 35.0, 20.0], 30.0, 1, 2).tolist()
        4.0
    """
    return np.maximum(mean(series, start, end, days) - _exact(threshold), 0.0)


def smooth_mean(
    series: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1, *, softness: ArrayLike
) -> jax.Array:
    """Compute the mean over a window's days, smoothly.

    Args:
        series: The weather, with time along the last axis.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> value = diffins.covers.smooth_mean(jnp.array([28.0, 33.0, 35.0, 20.0]), 1, 2, softness=0.5)
        >>> value.round(1).tolist()
        34.0
    """
    length = _smooth_total(jnp.ones(jnp.shape(series)[-1]), start, end, days, softness)
    return _smooth_total(series, start, end, days, softness) / jnp.maximum(length, 1e-6)


def smooth_excess(
    series: ArrayLike,
    threshold: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    days: ArrayLike = 1,
    *,
    smoothing: ArrayLike,
    softness: ArrayLike,
) -> jax.Array:
    """Compute how far a window's mean passes a threshold, smoothly.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.
        smoothing: How widely the threshold is rounded off, in its own units.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> weather = jnp.array([28.0, 33.0, 35.0, 20.0])
        >>> value = diffins.covers.smooth_excess(weather, 30.0, 1, 2, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        4.0
    """
    return positive_part(smooth_mean(series, start, end, days, softness=softness) - threshold, smoothing)


def smooth_shortfall(
    series: ArrayLike, threshold: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike = 1, **widths: ArrayLike
) -> jax.Array:
    """Compute how far a window's mean falls short of a threshold, smoothly.

    Args:
        series: The weather, with time along the last axis.
        threshold: In the units of the weather.
        start: The window's first step, from 0.
        end: Its last step.
        days: Each step's length.
        **widths: The `smoothing` of the threshold, and the `softness` of the window's ends.

    Example:
        >>> weather = jnp.array([28.0, 33.0, 35.0, 20.0])
        >>> value = diffins.covers.smooth_shortfall(weather, 36.0, 1, 2, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        2.0
    """
    return smooth_excess(-_traced(series), -jnp.asarray(threshold), start, end, days, **widths)


def dry_run(rain: ArrayLike, dry_below: float = _WET_DAY, days: ArrayLike = 1) -> np.ndarray:
    """Count the dry days in a row up to each day.

    For each day, how many in a row up to it have had less rain than `dry_below`. Unknown after a missing day.

    Args:
        rain: In mm, with time along the last axis.
        dry_below: The least rain of a wet day, in mm.
        days: Each step's length.

    Example:
        >>> diffins.covers.dry_run([5.0, 0.0, 0.0, 12.0]).tolist()
        [0.0, 1.0, 2.0, 0.0]
    """
    values = _exact(rain)
    runs, run = np.empty(values.shape), np.zeros(values.shape[:-1])
    lengths = np.broadcast_to(days, values.shape)
    for step in range(values.shape[-1]):
        today = values[..., step]
        is_wet = today >= dry_below * (1 - _ROUNDING)
        runs[..., step] = run = np.where(is_wet, 0.0, run + lengths[..., step] + 0 * today)
    return runs


def smooth_dry_run(rain: ArrayLike, dry_below: ArrayLike = _WET_DAY, *, smoothing: ArrayLike) -> jax.Array:
    """Count the dry days in a row up to each day, smoothly.

    A day within `smoothing` of `dry_below` counts as partly dry.

    Args:
        rain: In mm, with time along the last axis.
        dry_below: The least rain of a wet day, in mm.
        smoothing: How widely the threshold is rounded off, in its own units.

    Example:
        >>> value = diffins.covers.smooth_dry_run(jnp.array([5.0, 0.0, 0.0, 12.0]), smoothing=0.1)
        >>> value.round(1).tolist()
        [0.0, 1.0, 2.0, 0.0]
    """
    rain = _traced(rain)
    dryness = ramp(dry_below * (1 - _ROUNDING) - jnp.nan_to_num(rain), jnp.maximum(smoothing, 1e-12))
    is_unknown = _along_time(lambda unknown, gap, dry: gap | (unknown & dry), False, jnp.isnan(rain), dryness > 0)
    return jnp.where(is_unknown, jnp.nan, _along_time(lambda run, dry: dry * (run + 1), 0.0, dryness))


def dry_spell_days(
    rain: ArrayLike, length: ArrayLike, start: ArrayLike, end: ArrayLike, dry_below: float = _WET_DAY
) -> np.ndarray:
    """Count a window's days that lie deep in a dry spell.

    How many days of the window lie beyond the first `length` of a dry spell. A spell may begin before the window.

    Args:
        rain: In mm, with time along the last axis.
        length: The days of a spell that do not count.
        start: The window's first step, from 0.
        end: Its last step.
        dry_below: The least rain of a wet day, in mm.

    Example:
        >>> diffins.covers.dry_spell_days([5.0, 0.0, 0.0, 12.0], 1, 0, 3).tolist()
        1.0
    """
    return _total(np.clip(dry_run(rain, dry_below) - _exact(length)[..., None], 0.0, 1.0), start, end)


def smooth_dry_spell_days(
    rain: ArrayLike,
    length: ArrayLike,
    start: ArrayLike,
    end: ArrayLike,
    dry_below: ArrayLike = _WET_DAY,
    *,
    smoothing: ArrayLike,
    softness: ArrayLike,
) -> jax.Array:
    """Count a window's days that lie deep in a dry spell, smoothly.

    `smoothing` is in millimetres. `softness` rounds off the spell's length too.

    Args:
        rain: In mm, with time along the last axis.
        length: The days of a spell that do not count.
        start: The window's first step, from 0.
        end: Its last step.
        dry_below: The least rain of a wet day, in mm.
        smoothing: How widely the threshold is rounded off, in its own units.
        softness: Over how many steps each way the window's ends are rounded off.

    Example:
        >>> rain = jnp.array([5.0, 0.0, 0.0, 12.0])
        >>> value = diffins.covers.smooth_dry_spell_days(rain, 1, 0, 3, smoothing=0.1, softness=0.5)
        >>> value.round(1).tolist()
        1.0
    """
    runs, level = smooth_dry_run(rain, dry_below, smoothing=smoothing), jnp.asarray(length)[..., None] + 0.5
    beyond = _around_gaps(lambda known: ramp(known - level, jnp.maximum(softness, 0.5)), runs)
    return _smooth_total(beyond, start, end, 1, softness)


def evaporation(tmax: ArrayLike, tmin: ArrayLike, latitude: ArrayLike, day_of_year: ArrayLike) -> Any:
    """Estimate the evaporation of each day.

    Hargreaves's reference evapotranspiration in mm a day, from °C and degrees (FAO paper 56, equations 21 and 52).

    It has no threshold to learn, so one form serves NumPy and JAX arrays alike.

    Args:
        tmax: Daily maxima in °C, with time along the last axis.
        tmin: Daily minima, likewise.
        latitude: In degrees north.
        day_of_year: From 1, for each step.

    Example:
        >>> diffins.covers.evaporation([26.6], [14.8], 45.7, [196]).round(1).tolist()
        [5.0]
    """
    xp: Any = jnp if any(isinstance(value, jax.Array) for value in (tmax, tmin)) else np
    place, year = xp.radians(xp.asarray(latitude))[..., None], 2 * np.pi * xp.asarray(day_of_year) / 365
    declination = 0.409 * xp.sin(year - 1.39)
    sunset = xp.arccos(xp.clip(-xp.tan(place) * xp.tan(declination), -1, 1))
    height = sunset * xp.sin(place) * xp.sin(declination) + xp.cos(place) * xp.cos(declination) * xp.sin(sunset)
    radiation = 24 * 60 / np.pi * 0.082 * (1 + 0.033 * xp.cos(year)) * height  # MJ per m² and day
    warmth, swing = (xp.asarray(tmax) + tmin) / 2 + 17.8, xp.asarray(tmax) - tmin
    return 0.0023 * 0.408 * radiation * xp.maximum(warmth, 0.0) * xp.sqrt(xp.maximum(swing, 1e-24))


def soil_water(rain: ArrayLike, demand: ArrayLike, capacity: ArrayLike = 150.0) -> np.ndarray:
    """Follow the water that the soil holds through the season.

    The mm held after each step by a bucket that starts full, loses `demand` times how full it is, and gains rain.

    Args:
        rain: In mm, with time along the last axis.
        demand: The evaporation in mm, for each step.
        capacity: The most that the soil holds, in mm.

    Example:
        >>> diffins.covers.soil_water([0.0, 0.0, 40.0], [50.0, 50.0, 0.0], 100.0).tolist()
        [50.0, 25.0, 65.0]
    """
    gained, wanted = np.broadcast_arrays(_exact(rain), _exact(demand))
    held, water = np.empty(gained.shape), _exact(capacity)
    for step in range(gained.shape[-1]):
        kept = water * np.maximum(1 - wanted[..., step] / capacity, 0.0)
        held[..., step] = water = np.minimum(kept + gained[..., step], _exact(capacity))
    return held


def smooth_soil_water(
    rain: ArrayLike, demand: ArrayLike, capacity: ArrayLike = 150.0, *, smoothing: ArrayLike
) -> jax.Array:
    """Follow the water that the soil holds through the season, smoothly.

    The brim is rounded off over `smoothing` millimetres.

    Args:
        rain: In mm, with time along the last axis.
        demand: The evaporation in mm, for each step.
        capacity: The most that the soil holds, in mm.
        smoothing: How widely the threshold is rounded off, in its own units.

    Example:
        >>> rain = jnp.array([0.0, 0.0, 40.0])
        >>> value = diffins.covers.smooth_soil_water(rain, jnp.array([50.0, 50.0, 0.0]), 100.0, smoothing=0.1)
        >>> value.round(1).tolist()
        [50.0, 25.0, 65.0]
    """

    def advance(water: jax.Array, gained: jax.Array, wanted: jax.Array) -> jax.Array:
        water = water * jnp.maximum(1 - wanted / capacity, 0.0) + gained
        return water - positive_part(water - capacity, smoothing)

    rain, demand = jnp.broadcast_arrays(_traced(rain) * 1.0, _traced(demand))
    is_unknown = jax.lax.cummax(jnp.isnan(rain + demand).astype(jnp.int8), rain.ndim - 1) > 0
    return jnp.where(is_unknown, jnp.nan, _along_time(advance, capacity, jnp.nan_to_num(rain), jnp.nan_to_num(demand)))


def _exact(values: ArrayLike) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)


def _traced(values: ArrayLike) -> jax.Array:
    return jnp.asarray(_exact(values) if np.ma.isMaskedArray(values) else values)


def _around_gaps(function: Callable[[jax.Array], jax.Array], values: ArrayLike) -> jax.Array:
    """The gaps stay NaN, but never pass through the function, whose gradient they would spoil."""
    is_gap = jnp.isnan(values := _traced(values))
    return jnp.where(is_gap, jnp.nan, function(jnp.where(is_gap, 0.0, values)))


def _refuse_empty(steps: int, start: ArrayLike, end: ArrayLike) -> None:
    if not window(steps, start, end).any(axis=-1).all():
        raise InputError(f"A window holds no step. Its start and end count from 0 to {steps - 1}, in that order.")


def _total(values: np.ndarray, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    _refuse_empty(values.shape[-1], start, end)
    return np.where(window(values.shape[-1], start, end), values, 0.0).sum(axis=-1)


def _smooth_total(values: ArrayLike, start: ArrayLike, end: ArrayLike, days: ArrayLike, softness: ArrayLike) -> Any:
    values = _traced(values)
    if not isinstance(start, jax.core.Tracer) and not isinstance(end, jax.core.Tracer):
        _refuse_empty(values.shape[-1], np.floor(start), np.ceil(end))
    weights = smooth_window(values.shape[-1], start, end, softness=softness) * days
    return jnp.sum(weights * jnp.where(jnp.isnan(values) & (weights == 0), 0.0, values), axis=-1)


def _along_time(advance: Any, first: ArrayLike, *series: jax.Array) -> jax.Array:
    start = (jnp.zeros(series[0].shape[:-1]) + first).astype(series[0].dtype)
    steps = [jnp.moveaxis(each, -1, 0) for each in series]
    states = jax.lax.scan(lambda state, now: (advance(state, *now).astype(state.dtype),) * 2, start, steps)[1]
    return jnp.moveaxis(states, 0, -1)
