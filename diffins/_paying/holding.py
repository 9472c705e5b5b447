"""Which weather a run's payouts read, and which are held because a gap or a doubtful reading could change them."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from .._common.arrays import ratio
from .._common.errors import count
from .._data.dated.seasons import NewWeather
from .._data.dated.series import GapFilling
from .._model.covers.stated import read_by
from .._reading.dated.doubts import DoubtfulReading, doubtful_readings, nearest_zones
from .._reading.dated.records import Records
from .._reading.table import Rows
from .._store.run import StoredRun

BySite = Float[np.ndarray, "sites measured steps"]


def steps_read(run: StoredRun) -> Bool[np.ndarray, "sites measured steps"]:
    """Flag the steps that a payout reads: those in the covers' windows.

    A cover on soil water, water stress or the dry run also reads days before its window. An index that has monthly
    summaries or a network reads the whole season. Nothing else can block a payout, so a sheet is settled once its last
    cover ends, and a variable that no cover reads need not be given.
    """
    index, layout, sites = run.design.index, run.outcomes.layout, run.labels["sites"]
    assert layout is not None
    steps, covers = np.arange(layout.calendar.steps), index.covers
    if not covers or covers.with_summaries or index.measured or index.transform.reads_series:
        return np.zeros((len(sites), len(layout.measured), 1), bool) | (steps <= layout.last_steps(sites))[:, None]
    return read_by(covers.stated, covers.terms if covers.kept else {}, layout, len(sites))


class Climate(NamedTuple):
    normal: BySite
    lowest: BySite  # on record, at about that time of year. For rain it is none at all
    highest: BySite


def climate_of(run: StoredRun) -> Climate:
    panel, layout = run.panel.record, run.panel.layout
    assert panel.series is not None and layout is not None
    series, days = panel.series.host[..., : len(layout.measured), :], layout.days(panel.sites, panel.times.astype(int))
    is_known = panel.observed.host[..., None, None] & (days[panel.site % len(days)][..., None, :] > 0)
    normal = ratio(panel.by_site(np.sum(series * is_known, axis=2)), panel.by_site(is_known.sum(axis=2)))
    lowest, highest = np.full((2, *normal.shape), np.inf) * np.reshape([1, -1], (2, 1, 1, 1))
    np.minimum.at(lowest, panel.site, series.min(axis=2, where=is_known, initial=np.inf))
    np.maximum.at(highest, panel.site, series.max(axis=2, where=is_known, initial=-np.inf))
    around = 2 * GapFilling.reach[layout.calendar.step] + 1
    lowest, highest = minimum_filter1d(lowest, around), maximum_filter1d(highest, around)
    lowest[:, np.array(layout.measured) == layout.rain] = 0.0
    return Climate(normal, lowest, highest)


_NOTICEABLE = 1e-3  # of the most that the zone is paid
_MOST_NAMED = 3
_MOST_COMBINED = 4  # variables whose gaps are tried low and high in every combination. Any others follow them

PayoutsOf = Callable[[Rows], np.ndarray]


def _is_changed(run: StoredRun, rows: Rows, change: np.ndarray) -> np.ndarray:
    cap = run.design.contracts.cap[run.design.zone_of_site[rows.zone.positions_in(run.labels["sites"])]]
    return ~(np.abs(change) <= _NOTICEABLE * cap)


def gaps_in(run: StoredRun, weather: NewWeather, rows: Rows, payouts: np.ndarray, payouts_of: PayoutsOf) -> np.ndarray:
    """Give, for each row whose payout would differ if its gaps held the record's extremes, those gaps in words, else
    "".
    """
    layout, years, words = weather.records.layout, rows.times.astype(int), np.full(len(payouts), "", object)
    seasons = weather.seasons_of(rows)
    missing = seasons.steps_missing(rows, years)
    is_vouched_for = weather.accept_unfinished & seasons.are_unfinished(rows, years)
    if not (has_gaps := missing.any(axis=1) & ~np.isnan(payouts) & ~is_vouched_for).any():
        return words
    climate, gappy, tried = climate_of(run), np.flatnonzero(missing[has_gaps].any(axis=0)), [payouts[has_gaps]]
    for are_high in itertools.product((False, True), repeat=min(len(gappy), _MOST_COMBINED)):
        high = np.isin(np.arange(len(layout.measured)), gappy[np.resize(are_high, len(gappy))])[:, None]
        stated = np.where(np.isnan(weather.stated), np.where(high, climate.highest, climate.lowest), weather.stated)
        tried.append(payouts_of(replace(weather, stated=stated).with_series(rows.take(has_gaps), [])[0]))
    least, most = np.min(tried, axis=0), np.max(tried, axis=0)
    is_changed = _is_changed(run, rows.take(has_gaps), most - least)
    for row, low, top in zip(np.flatnonzero(has_gaps)[is_changed], least[is_changed], most[is_changed], strict=True):
        lacking = zip(layout.measured, missing[row].tolist(), strict=True)
        named = " and ".join(f"{name!r} is missing for {count(n, layout.calendar.step)}" for name, n in lacking if n)
        words[row] = f"{named}: filled in, it pays {payouts[row]:.4g}, but the truth may be from {low:.4g} to {top:.4g}"
    return words


def doubts_about(
    run: StoredRun, weather: NewWeather, rows: Rows, payouts: np.ndarray, payouts_of: PayoutsOf
) -> np.ndarray:
    """Describe the doubtful readings of each row whose payout would differ without them. Others get ""."""
    records, words = weather.records, np.full(len(payouts), "", object)
    readings = doubtful_in(run, records)
    by_place: dict[str, list[DoubtfulReading]] = {}
    for reading in readings:
        by_place.setdefault(records.places[reading.place], []).append(reading)

    def is_in_season(reading: DoubtfulReading, zone: str, year: int) -> bool:
        season, step = records.layout.calendar_of(zone).locate(*map(np.array, reading.date(records)))
        return bool(season == year and step >= 0)

    def of_row(zone: str, year: int) -> list[DoubtfulReading]:
        return [
            reading
            for number, name in enumerate(records.layout.measured)
            for place in records.layout.stations_of(zone, name)
            for reading in by_place.get(place, ())
            if reading.variable == number and is_in_season(reading, zone, year)
        ]

    own = list(map(of_row, rows.zone.per_row(), rows.times.astype(int)[rows.period.codes])) if readings else []
    if not any(own) or not (is_affected := np.array(list(map(bool, own))) & ~np.isnan(payouts)).any():
        return words
    affected, reasons = weather.without(readings).with_series(rows.take(is_affected), [])
    otherwise = np.where(reasons == "", payouts_of(affected), np.nan)
    is_changed = _is_changed(run, affected, otherwise - payouts[is_affected])
    for row, other in zip(np.flatnonzero(is_affected)[is_changed], otherwise[is_changed], strict=True):
        named = " and ".join(reading.in_words(records) for reading in own[row][:_MOST_NAMED])
        named += f" and {len(own[row]) - _MOST_NAMED} more" * (len(own[row]) > _MOST_NAMED)
        without = "cannot be settled" if np.isnan(other) else f"pays {other:.4g}"
        words[row] = f"{named} is doubtful: with that it pays {payouts[row]:.4g}, and without it {without}"
    return words


def doubtful_in(run: StoredRun, records: Records) -> list[DoubtfulReading]:
    return doubtful_readings(records, _history(run, records), run.labels["sites"], run.weights.get("coordinates"))


def _history(run: StoredRun, records: Records) -> Callable[[int], np.ndarray]:
    """A run keeps the past weather of its zones, so a station's climate is that of the zone nearest to it."""
    panel, layout = run.panel.record, records.layout
    assert panel.series is not None
    series, observed, calendar = panel.series.host, panel.observed.host, layout.weather_calendar
    days = layout.days(panel.sites, panel.times.astype(int)) if layout.own_seasons else np.asarray(panel.days)[None]
    cells: dict[str, list[tuple[int, int]]] = {}  # a place has one for each of its seasons
    for zone, unit in zip(*np.nonzero(panel.tally.has_rows), strict=True):
        cells.setdefault(layout.place_of(panel.sites[panel.site[zone, unit]]), []).append((zone, unit))

    def of_variable(variable: int) -> np.ndarray:
        nearest = nearest_zones(layout.for_variable(layout.measured[variable]), panel.sites)
        past = np.full((len(records.places), len(panel.periods), calendar.steps), np.nan, series.dtype)
        for own, place in zip(past, records.places, strict=True):
            for at in cells.get(layout.place_of(nearest.get(place, "")), ()):
                slots = layout.calendar_of(panel.sites[site := panel.site[at]]).first_slots
                is_known = observed[at][:, None] & (days[site % len(days)] > 0)
                steps = calendar.locate(0 * slots, slots)[1]
                own[:, steps] = np.where(is_known, series[at][:, variable], np.nan)[:, : len(steps)]
        return past

    return of_variable
