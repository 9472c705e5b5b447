"""Dated weather beside a table of outcomes, or alone for paying."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._common.errors import InputError, count, listing
from ..._reading.calendar import DayCount
from ..._reading.dated.crop_calendar import CropCalendar, by_own_season, read_crop_calendar
from ..._reading.dated.doubts import doubtful_readings, nearest_zones
from ..._reading.dated.named_zones import PLACE, known_zones, rows_for
from ..._reading.dated.records import Records, places_of, read_records, weather_ids
from ..._reading.dated.stations import read_stations, station_weights, with_named_stations, with_stations
from ..._reading.layout import Layout
from ..._reading.table import Rows, Source, loosely
from ..._reading.table.grids.cells import centroids, read_polygons
from ..._reading.table.history import with_extra
from ..._reading.table.periods import years_of
from ..._reading.table.request import refuse_idle_filters
from ..._reading.table.table import Labels, Table
from ..._runtime import current_hosts
from ..._settings import Data, Schema
from .seasons import Seasons

_MOST_NAMED = 5


def with_dated_weather(
    given: Rows | None, weather: Source, settings: Schema, notes: list[str], on_all_hosts: bool
) -> tuple[Rows, Layout, np.ndarray, Seasons]:
    """The rows that have a usable season, the layout, each of their periods' year, and the seasons themselves."""
    data, named = settings.data, None if settings.sheet is None else settings.sheet.zones
    if calendar := read_crop_calendar(given, named.seasons if named else {}, data, notes):
        given = given and by_own_season(given, calendar, notes)
    known = known_zones(given, named, alters := settings.alters_sheets, notes)
    own_seasons = calendar.of_zones(list(known.index), notes) if calendar else {}
    known = known.loc[list(own_seasons)] if calendar else known
    zones, stations = list(known.index), None if data.stations is None else read_stations(data, notes)
    coordinates = known[PLACE].to_numpy() if "lat" in known else None
    wanted = places_of(zones, own_seasons, coordinates, named.polygons if named else None)
    if data.polygons:
        shapes = read_polygons(data.polygons, wanted.names, [*weather_ids(data), *data.zone], notes)
        wanted = replace(wanted, names=wanted.names or list(shapes), polygons=shapes)
    polygons, places = wanted.polygons, [] if stations is None else stations.listed["station"].tolist()
    for by_zone in (named.stations, named.former) if named else ():
        places += [station for own in by_zone.values() for station in own]
    reading = data.replace(sheet=data.weather_sheet)
    records = read_records(weather, wanted, places, reading, notes, own_seasons=calendar.seasons if calendar else None)
    takes_others = data.extra_weather and (named is None or named.is_open or alters)
    if settings.is_sheet and not places and (takes_others or not zones):
        known = _with_zones_of_the_weather(known, records, calendar, notes)
    if calendar:
        own_seasons = calendar.of_zones(list(known.index), [])
        layout = replace(records.layout, calendar=DayCount.of(own_seasons.values()), own_seasons=own_seasons)
        records = replace(records, layout=layout)
    is_whole = given is not None and given.period.names and not settings.is_sheet
    rows = given if given and is_whole else rows_for(known, given, records.name, records.years)
    zones = rows.zone.names
    chosen_by = records.chosen_by + (named.chosen_by if named and given is None else ())
    refuse_idle_filters(data.where, given.origin if given else rows.origin, chosen_by)
    if polygons and not records.layout.is_from_grid:
        raise InputError(f"data.polygons is for a grid, which {records.name} is not. Leave it out.")
    records = replace(records, layout=replace(records.layout, polygons=polygons))
    if stations is not None:
        if coordinates is None:
            raise InputError("data.stations needs to know where zones lie. Give the sheet's zones a lat and a lon.")
        records = with_stations(records, zones, coordinates, stations, data, notes)
    if named and named.stations:
        records = with_named_stations(records, zones, named, alters, notes)
    if not places and (absent := _not_among(at := places_of(zones, own_seasons).names, records.places)):
        message = f"{count(len(absent), 'zone')} without a row in {records.name}: {listing(absent)}."
        if set(map(loosely, absent)) & set(map(loosely, records.places)):
            message += " Some differ from an id there only in leading zeros or typing: spell them alike."
        if len(absent) == len(at):
            raise rows.origin.error(f"it has {message} If the weather's ids are stations, add data.stations.")
        notes.append(f"No contract for {message}")

    layout = records.layout
    served = station_weights(zones, records, layout.at_stations[0]).sum(axis=1) > 0
    # Without coordinates or polygons, evaporation is worked out as if on the equator.
    latitude = (np.zeros(len(zones)) if coordinates is None else coordinates[:, 0])[served]
    rows = rows.take(served[rows.zone.codes])
    if polygons and coordinates is None:
        latitude, longitude = centroids(list(map(layout.place_of, rows.zone.names)), polygons).T
        rows = replace(rows, roles=rows.roles | {"lat": latitude[rows.zone.codes], "lon": longitude[rows.zone.codes]})
    notes += _doubts(records, rows.zone.names, rows.coordinates() if "lat" in rows.roles else None)
    years = _years(rows, layout)
    if years_of(rows.period.names)[1] and not layout.calendar.crosses_new_year:
        notes.append(
            f"{rows.origin.name}: crop years are taken to run from July to June, so {rows.period.names[0]!r} has the "
            f"weather of {years[0]}. If that is wrong, write each period as the one year of its season."
        )
    every_year = np.union1d(years, records.years if data.extra_weather else years)
    seasons = Seasons(records, rows.zone.names, latitude, every_year, np.float32, settings.compute, on_all_hosts)
    if on_all_hosts:
        current_hosts().refuse_unless_alike({"the data": seasons.fingerprint})
    rows, reasons = seasons.summarised(rows, years, data.max_missing, notes)
    for reason in dict.fromkeys(reasons[reasons != ""]):
        flags = reasons == reason
        notes.append(f"{records.name}: left out {rows.places(flags)}, as {reason}. Periods: {rows.by_period(flags)}.")
    holes = np.setdiff1d(np.arange(records.years[0], records.years[-1]), every_year)
    if len(holes) and data.extra_weather:
        notes.append(f"{records.name} has no row in {listing(holes, len(holes))}, so the price leaves them out.")
    if (reasons != "").all():
        raise rows.origin.error(
            f"no row has a usable season of weather: for the first, {reasons[0]}. Check data.season."
        )
    kept = rows.take(reasons == "")
    if lost := _not_among(rows.zone.names, kept.zone.names):
        notes.append(f"No contract for {count(len(lost), 'zone')} without a usable season: {listing(lost)}.")
    if layout.stations:
        own = {zone: layout.stations[zone] for zone in kept.zone.names}
        former = {zone: each for zone, each in records.last_resort.items() if each != own.get(zone, each)}
        layout = replace(layout, stations=own, former=former)
    if layout.own_seasons:
        layout = replace(layout, own_seasons={zone: layout.own_seasons[zone] for zone in kept.zone.names})
    if data.extra_weather:
        kept = with_extra(kept, _other_seasons(rows, seasons, data), notes)
    return kept, layout, _years(kept, layout), seasons


def _with_zones_of_the_weather(
    known: pd.DataFrame, records: Records, calendar: CropCalendar | None, notes: list[str]
) -> pd.DataFrame:
    spelt, zones = set(map(loosely, known.index)), records.places
    if calendar:
        zones = [zone for place in zones for zone in calendar.zones_at(place) or [place]]
    others = [name for name in zones if loosely(name) not in spelt]
    if calendar:
        others = _not_among(list(calendar.of_zones([*known.index, *others], notes)), list(known.index))
    if others and "lat" in known:
        notes.append(
            f"No contract for {count(len(others), 'place')} of {records.name} without coordinates: {listing(others)}. "
            "For an untested one, give each a row with its coordinates and no outcome."
        )
        return known
    return known.reindex(pd.Index([*known.index, *others], dtype=object))


def _doubts(records: Records, zones: list[str], coordinates: np.ndarray | None) -> list[str]:
    """List the doubtful readings.

    They are only named. The climate that judges them includes held-out years, which must not change training.
    """
    in_use = [nearest_zones(records.layout.for_variable(name), zones) for name in records.layout.measured]
    found = doubtful_readings(records, lambda variable: records.values[variable], zones, coordinates)
    if not (found := [reading for reading in found if records.places[reading.place] in in_use[reading.variable]]):
        return []
    worst = "; ".join(reading.in_words(records) for reading in found[:_MOST_NAMED])
    return [
        f"{records.name}: {count(len(found), 'reading')} far outside the place's climate, and shared by no neighbour, "
        f"will be trained on. The least likely: {worst}. Empty the cell of any that is wrong."
    ]


def _not_among(names: Sequence[str], others: list[str]) -> list[str]:
    known = set(others)
    return [name for name in names if name not in known]


def _other_seasons(rows: Rows, seasons: Seasons, data: Data) -> Rows | None:
    """A row for each zone and season that has no outcome. One that is not usable has NaN for its features."""
    records = seasons.records
    known = _years(rows, records.layout)
    years, names = np.union1d(known, records.years), dict(zip(known, rows.period.names, strict=True))
    is_other = np.ones((len(rows.zone.names), len(years)), bool)
    is_other[rows.zone.codes, np.searchsorted(years, known)[rows.period.codes]] = False
    zone, period = np.nonzero(is_other)
    if not len(zone) or len(names) < len(known):
        return None
    ids = Labels(zone, rows.zone.names), Labels(period, [names.get(year, str(year)) for year in years])
    others = Rows(Table(records.name, [], [], np.full(len(zone), -1)), *ids, 1.0 * years, [""] * len(years), None)
    return seasons.summarised(others, years, data.max_missing, [])[0]


def _years(rows: Rows, layout: Layout) -> np.ndarray:
    """The year in which each period's season ends."""
    years = []
    for number, name in enumerate(rows.period.names):
        row, found = int(np.argmax(rows.period.codes == number)), re.fullmatch(r"(\d{4})([-/–]\d{2,4})?", name)
        if not found or (found[2] and not (layout.calendar.crosses_new_year or years_of([name])[1])):
            raise rows.origin.error(
                f"with data.date, a period must be the year in which its season ends, not {name!r}. For several "
                "seasons a year, give their dates, as in 'data.season={kharif:[06-01,10-31],rabi:[11-01,03-31]}'.",
                row,
            )
        years.append(int(found[1]) + bool(found[2] and layout.calendar.ends_in_second_year))
    return np.array(years)
