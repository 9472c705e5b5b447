"""Tables of dated weather, read into one array by variable, place, season and step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._common.errors import InputError, listing
from ..._settings import Data
from ..calendar import PIECE_OF_YEAR, Calendar, DayCount, OwnSeason, Step, month_day_of, years_and_slots
from ..layout import DERIVED, Layout
from ..table import Source
from ..table.by_variable import open_tables
from ..table.request import Places, Request
from ..table.table import Table, header_key
from .dated_table import DatedTable, Values
from .spans import in_words


@dataclass(frozen=True)
class Records:
    name: str
    layout: Layout
    places: list[str]  # stations, zones, or both
    seasons: np.ndarray  # of `layout.weather_calendar`, as the years in which they end
    values: np.ndarray  # (variables, places, seasons, steps), NaN where missing
    chosen_by: tuple[str, ...]  # the columns that data.where was applied to
    files: int  # the most that one variable comes from
    stations: list[str]  # the places that hold any of `layout.at_stations`
    # Each zone's nearest stations, closed ones too. In training they stand in where none of its contract's reports.
    last_resort: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def years(self) -> np.ndarray:
        """List the years in which a season may end that has some of this weather."""
        crosses = any(self.layout.calendar_of(zone).crosses_new_year for zone in self.layout.own_seasons or ())
        return np.union1d(self.seasons, self.seasons + crosses)

    def starts(self, zones: Sequence[str], years: np.ndarray) -> np.ndarray:
        """(zones or 1, years): where each season starts among the steps of all `seasons`, which it may lie outside."""
        steps = self.layout.weather_calendar.steps
        if (bounds := self.layout.bounds(zones)) is None:
            return steps * pd.Index(self.seasons).get_indexer(years)[None]
        return steps * (years - self.seasons[0] - (bounds.sum(axis=1, keepdims=True) >= steps)) + bounds[:, :1]

    def of_season(self, values: np.ndarray, places: np.ndarray, zone: str, start: int) -> np.ndarray:
        """(places, steps): one variable's values in the zone's season at one of the `starts`. NaN fills it up."""
        flat, steps = values.reshape(len(values), -1), np.arange(self.layout.calendar.steps)
        is_inside = (start + steps >= 0) & (start + steps < flat.shape[1])
        is_inside &= steps < self.layout.calendar_of(zone).steps
        return np.where(is_inside, flat[places[:, None], (start + steps) * is_inside], np.nan)

    def has_any(self, is_reported: np.ndarray, zones: Sequence[str], years: np.ndarray) -> np.ndarray:
        """(zones, years): whether each season has a step that (zones or 1, seasons, steps) flags mark."""
        so_far = np.pad(is_reported.reshape(len(is_reported), -1).cumsum(axis=1), [(0, 0), (1, 0)])
        starts = self.starts(zones, years)
        edges = (each.clip(0, so_far.shape[1] - 1) for each in (starts, starts + self.layout.last_steps(zones) + 1))
        before, through = (np.take_along_axis(so_far, each, axis=1) for each in edges)
        return np.broadcast_to(through > before, (len(zones), len(years)))


def weather_ids(data: Data) -> tuple[str, ...]:
    return data.weather_zone or (("station",) if data.stations is not None else data.zone)


def places_of(
    zones: Sequence[str],
    seasons: dict[str, OwnSeason] | None,
    coordinates: np.ndarray | None = None,
    polygons: Mapping[str, Any] | None = None,
) -> Places:
    """List the places that the zones lie at. A place may have a zone for each of its seasons."""
    names = pd.Index([seasons[zone].place_of(zone) for zone in zones] if seasons else zones, dtype=object)
    is_first = ~names.duplicated()
    return Places(list(names[is_first]), None if coordinates is None else coordinates[is_first], polygons)


def read_records(
    source: Source,
    zones: Places,
    stations: Sequence[str],
    data: Data,
    notes: list[str],
    trained: Layout | None = None,
    own_seasons: dict[Any, OwnSeason] | None = None,
) -> Records:
    """`trained` is the layout of the run that is to pay, which the tables must then follow."""
    request = Request(weather_ids(data), data.date, data.features, where=data.where, is_dated=True, places=zones)
    has_spare_files = trained is not None and len(data.features) < len(trained.measured)
    opened = open_tables(source, replace(request, stations=stations), data, notes, has_spare_files)
    tables = [DatedTable.of(table, own, data, trained, notes) for table, own in opened]
    layout = trained or _layout(tables, stations, own_seasons, data, notes)
    _refuse_stray_units(tables, layout, data)
    parts = [table.on_steps(layout, data, trained is None, notes) for table in tables]
    places, seasons, values = _side_by_side(tables, parts, layout)
    at_stations = (part.places for x, part in zip(tables, parts, strict=True) if x.measured[0] in layout.at_stations)
    return Records(
        " and ".join(dict.fromkeys(each.table.name for each in tables)),
        *(layout, places, seasons, values),
        chosen_by=tuple(column for each in tables for column in each.table.chosen_by),
        files=max(len(each.table.files) or 1 for each in tables),
        stations=list(dict.fromkeys(place for own in at_stations for place in own)),
    )


def _side_by_side(tables: list[DatedTable], parts: list[Values], layout: Layout) -> Values:
    places = list(dict.fromkeys(place for part in parts for place in part.places))
    seasons = reduce(np.union1d, (part.seasons for part in parts))
    if layout.own_seasons:  # they run on from one year into the next
        seasons = np.arange(seasons[0], seasons[-1] + 1)
    if len(parts) == 1 and len(seasons) == len(parts[0].seasons) and tables[0].measured == layout.measured:
        return parts[0]
    values = np.full((len(layout.measured), len(places), len(seasons), layout.weather_calendar.steps), np.nan)
    for table, part in zip(tables, parts, strict=True):
        variables = np.array([layout.measured.index(name) for name in table.measured])
        own = pd.Index(places).get_indexer(part.places)
        values[np.ix_(variables, own, np.searchsorted(seasons, part.seasons))] = part.values
    return Values(places, seasons, values)


def _calendar(tables: list[DatedTable], data: Data, notes: list[str]) -> Calendar:
    """Make the season's calendar. Its step is the day, unless all rows are dekads or all are months."""
    steps, first = {table.step for table in tables}, tables[0].table
    step: Step = "dekad" if steps == {"dekad"} else "month" if steps == {"month"} else "day"
    if data.common_season:
        calendar = Calendar(*data.common_season, step)
        if not calendar.has_whole_steps:
            raise first.error(
                f"its rows are {in_words(step)}, and data.season=[{','.join(data.common_season)}] cuts through one. "
                f"Start the season on the first day of a {step}, and end it on the last day of one."
            )
        return calendar
    # The season is what lies outside the longest stretch of the year that has no rows.
    piece, slots = PIECE_OF_YEAR[step], (years_and_slots(table.pieces(step).times)[1] for table in tables)
    covered = np.flatnonzero(np.all([np.isin(piece, piece[own]) for own in slots], axis=0))
    if not len(covered):
        raise first.error("it shares no day of the year with the other weather. Check the dates of each table.")
    gaps = np.diff(covered, prepend=covered[-1] - 366)
    start = int(gaps.argmax()) if gaps.max() > 2 else 0
    calendar = Calendar(month_day_of(covered[start]), month_day_of(covered[start - 1]), step)
    notes.append(
        f"{first.name}: the season is taken to run from {calendar.first} to {calendar.last}, as its rows do. If that "
        "goes past the harvest, set data.season."
    )
    return calendar


def _layout(
    tables: list[DatedTable],
    stations: Sequence[str],
    own_seasons: dict[Any, OwnSeason] | None,
    data: Data,
    notes: list[str],
) -> Layout:
    calendar = DayCount.of(own_seasons.values()) if own_seasons else _calendar(tables, data, notes)
    table_of = {name: table for table in tables for name in table.measured}
    measured = _in_order(list(table_of), data.features) if tables[1:] else list(table_of)
    for clash in set(DERIVED) & set(measured):
        raise table_of[clash].table.error(
            f"the column {clash!r} has the name of a series that diffins works out. Rename it."
        )
    rains = [name for table in tables for name in table.rains]

    def role(name: str) -> str | None:
        wanted = getattr(data, name)
        found = [header for header in measured if header_key(header) == header_key(wanted or name)]
        if wanted and not found:
            raise InputError(f"data.{name}={wanted} is not among the features, which are {listing(measured)}.")
        if name == "rain" and not found and len(rains) == 1:
            source = table_of[rains[0]].table.name
            notes.append(f"{source}: {rains[0]!r} is taken to be rain. To name another column, set data.rain.")
            return rains[0]
        return found[0] if found else None

    by_zone = [name for name in measured if set(stations).isdisjoint(table_of[name].places.names)]
    by_zone += [name for name in measured if name not in by_zone and not _has_stations(table_of[name].table, data)]
    return Layout(
        *(calendar, measured, role("tmax"), role("tmin"), role("rain"), None),
        is_from_grid=any(each.table.is_from_grid for each in tables),
        row_steps={name: each.step for name, each in table_of.items() if each.step != calendar.step},
        by_zone=by_zone if len(by_zone) < len(measured) else [],
        own_seasons=own_seasons,
    )


def _has_stations(table: Table, data: Data) -> bool:
    """A zone may have the id of a station, so the column tells."""
    has_zones = all(map(table.has, data.zone)) and not all(map(table.has, weather_ids(data)))
    return not (table.is_from_grid or has_zones)


def _in_order(names: list[str], patterns: Sequence[str]) -> list[str]:
    """Order the names as one table of them all would give them, whatever the order of the files."""
    columns = Table("", sorted(names, key=header_key), [], np.zeros(0))
    found = ([columns.find(each, None)] if columns.has(each) else columns.matching(each) for each in patterns)
    return list(dict.fromkeys(name for own in found for name in own))


def _refuse_stray_units(tables: list[DatedTable], layout: Layout, data: Data) -> None:
    stray = [column for column, _ in data.units if header_key(column) not in map(header_key, layout.measured)]
    if stray and not (layout.is_from_grid or any(each.table.is_from_netcdf for each in tables)):
        raise InputError(f"data.units names {stray[0]!r}, which is not a feature. Use {listing(layout.measured)}.")
