"""Each zone's series for a season: taken from its stations, with gaps filled, and summarised."""

from calendar import isleap
from dataclasses import replace

import numpy as np

from ... import covers
from ..._common.arrays import ratio
from ..._reading.dated.records import Records
from ..._reading.dated.stations import station_weights
from ..._reading.layout import SOIL_CAPACITY, SOIL_WATER, WATER_STRESS, Layout
from ..._reading.table import Rows
from ..._settings import Data

UNFINISHED = "the season is unfinished"
DAYS_OF_A_LAST_GAP = 2  # one variable may stop so many days before the others, and only have a gap


class GapFilling:
    """A step that no station reports takes the mean of those around it, in the same season.

    Normals from other years would carry held-out weather into training, and would have to go with every term sheet.
    """

    reach = {"day": 15, "dekad": 2, "month": 1}  # noqa: RUF012  steps each way: about a month in all
    least_daily_rain = 1.0  # mm, so that a missing day is never a dry one

    @classmethod
    def filled(cls, values: np.ndarray, layout: Layout, is_rain: bool) -> np.ndarray:
        step, rows = layout.calendar.step, np.isnan(values).any(axis=-1)
        distance = np.abs(np.subtract.outer(*[np.arange(values.shape[-1])] * 2))
        near, gappy = 1.0 * (distance <= cls.reach[step]), values[rows]
        reported = ~np.isnan(gappy) @ near
        guess = np.where(reported > 0, ratio(np.nan_to_num(gappy) @ near, reported), np.nan)
        if is_rain and step == "day":
            guess = np.maximum(guess, cls.least_daily_rain)
        values[rows] = np.where(np.isnan(gappy), guess, gappy)
        return values


def with_series(
    rows: Rows,
    years: np.ndarray,
    latitude: np.ndarray,
    records: Records,
    data: Data,
    dtype: type,
    notes: list[str],
    accept_unfinished: bool = False,
) -> tuple[Rows, np.ndarray]:
    """The rows with their series and summaries, and for each the reason why it cannot be used, or "".

    `years` is each period's season, and `latitude` each zone's.
    """
    layout, zone, year = records.layout, rows.zone.codes, years[rows.period.codes]
    season = np.minimum(np.searchsorted(records.seasons, year), len(records.seasons) - 1)
    days = layout.calendar.days(years)[rows.period.codes]
    series: np.ndarray = np.zeros((len(zone), len(layout.variables), layout.calendar.steps), dtype)
    reasons, filled = np.full(len(zone), "", object), np.zeros(len(zone), bool)

    still_to_come = np.zeros((len(layout.measured), len(zone)))
    for number, name in enumerate(layout.measured):
        weights = station_weights(rows.zone.names, records, name)
        reported = records.values[number].reshape(len(records.places), -1)
        total, weight = (
            (weights @ part).reshape(len(rows.zone.names), *records.values.shape[2:])
            for part in (np.nan_to_num(reported), 1.0 * ~np.isnan(reported))
        )
        still_to_come[number] = _days_still_to_come(weight > 0, records)[zone, season]
        total, weight = total[zone, season], weight[zone, season]
        missing = np.sum((weight == 0) & (days > 0), axis=1)
        values = GapFilling.filled(np.where(weight > 0, ratio(total, weight), np.nan), layout, name == layout.rain)
        values[days == 0] = 0.0
        too_gappy = (missing > data.max_missing * np.count_nonzero(days, axis=1)) | np.isnan(values).any(axis=1)
        reasons[too_gappy] = f"too much of {name!r} is missing (data.max_missing={data.max_missing:g})"
        reasons[missing == np.count_nonzero(days, axis=1)] = f"no {name!r} is reported"
        series[:, number], filled = np.nan_to_num(values), filled | (missing > 0)
    if not accept_unfinished:
        reasons[(still_to_come.min(axis=0) > 0) | (still_to_come.max(axis=0) > DAYS_OF_A_LAST_GAP)] = UNFINISHED
    reasons[records.seasons[season] != year] = "the weather has no such season"
    if (filled := filled & (reasons == "")).any():
        notes.append(f"{records.name}: missing values take the mean of those around them for {rows.places(filled)}.")

    features = derive_and_summarise(series, days, latitude[zone], layout)
    features[reasons != ""] = np.nan
    return replace(rows, feature_names=list(layout.summaries), features=features, series=series), reasons


def _days_still_to_come(is_reported: np.ndarray, records: Records) -> np.ndarray:
    """(zones, seasons): the days after a zone's very last value, in that value's season. They must not be filled in."""
    calendar, (zones, seasons, steps) = records.layout.calendar, is_reported.shape
    days = calendar.days(records.seasons)
    if calendar.step == "day" and calendar.last == "12-31":  # Daymet's years have 365 days, leap years too
        days[[isleap(year) for year in records.seasons], -1] = 0
    last = seasons * steps - 1 - is_reported.reshape(zones, -1)[:, ::-1].argmax(axis=1)
    season, step = np.divmod(last, steps)
    remaining = np.zeros((zones, seasons))
    remaining[np.arange(zones), season] = (days.sum(axis=1, keepdims=True) - days.cumsum(axis=1))[season, step]
    return remaining


def derive_and_summarise(series: np.ndarray, days: np.ndarray, latitude: np.ndarray, layout: Layout) -> np.ndarray:
    """Fills in the series' derived variables from the measured ones, and returns each row's features."""

    def of(name: str | None) -> np.ndarray:
        return series[:, layout.variables.index(name or "")]

    if layout.has_soil_water:
        demand = covers.evaporation(of(layout.tmax), of(layout.tmin), latitude, layout.calendar.day_of_year)
        of(SOIL_WATER)[:] = water = covers.soil_water(of(layout.rain), days * demand, SOIL_CAPACITY)
        of(WATER_STRESS)[:] = demand * (1 - water / SOIL_CAPACITY)
    if layout.has_dry_run:
        series[:, -1] = covers.dry_run(of(layout.rain), days=days)
    return np.column_stack([_summary(series, days, layout, *terms) for terms in layout.summaries.values()])


def _summary(series: np.ndarray, days: np.ndarray, layout: Layout, name: str, first: int, last: int) -> np.ndarray:
    values, lengths = series[:, layout.variables.index(name), first : last + 1], days[:, first : last + 1]
    return values.sum(axis=1, dtype=float) if name == layout.rain else np.vecdot(values, lengths) / lengths.sum(axis=1)
