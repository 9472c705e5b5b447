"""Tables of dated weather, each laid on a calendar's steps, as one array by variable, place, season and step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common.errors import InputError, count, listing
from ..._settings import Data
from ..calendar import PIECE_OF_YEAR, Calendar, DayCount, OwnSeason, Step, month_day_of, years_and_slots
from ..layout import DERIVED, Layout
from ..quantities import DEFAULT, MAIN_WEATHER, ROLES, SETTINGS, Quantity, quantity_of
from ..table import Source
from ..table.features import choose_features
from ..table.numbers import read_numbers
from ..table.opening import open_tables
from ..table.ranges import convert_dated
from ..table.request import Places, Request
from ..table.rows import what_differs
from ..table.sources import machine_memory
from ..table.table import Table, header_key, read_ids
from . import dates

OwnSeasons = dict[Any, OwnSeason]  # by zone, or by place and name


class Values(NamedTuple):
    places: list[str]
    seasons: np.ndarray
    values: np.ndarray  # (the table's variables, places, seasons, steps), NaN where missing


class _Pieces(NamedTuple):
    """A row that is longer than the calendar's step is cut into one piece for each of its days."""

    row: np.ndarray | None  # None where each row is one piece
    codes: np.ndarray  # positions in `times`
    times: np.ndarray
    length: np.ndarray | None = None  # of each row, in days


class DatedTable:
    """A table of weather, with the place and time of each row, and the features that it holds."""

    def __init__(self, table: Table, request: Request, data: Data, trained: Layout | None, notes: list[str]) -> None:
        id_headers = table.find_all(request.ids_in(table), "data.weather_zone")
        date_headers = table.find_all(request.times_in(table), "data.date")
        self.table, self.places, self.date_header = table, read_ids(table, id_headers), date_headers[-1]
        is_partial = self.places.codes < 0
        table.refuse(is_partial, id_headers[0], "The row has only part of its id. Fill it in, or remove the row.")
        # Each row's code is its position in the times.
        self.codes, self.times = dates.read_dates(table, date_headers, data.day_first, notes)
        expected = trained.step_of(request.values[0]) if trained else None
        self.step, self.rows_a_day = dates.spacing_of(table, self.places.codes, self.times[self.codes], expected)
        if self.rows_a_day == 1:
            dates.check_clock(table, date_headers[0], self.times, not trained, notes)
        measured = list(request.values)
        if not trained:
            measured = choose_features(table, request.values, None, id_headers + date_headers, notes)
        elif lacking := [name for name in measured if not table.has(name)]:
            raise table.error(f"it lacks {listing(lacking)}, which the run's index needs. Add each as a column.")
        elif name := next((name for name in measured if trained.step_of(name) != self.step), None):
            raise table.error(
                f"its rows are {dates.in_words(self.step)}, but the run's terms are on rows of {name!r} that are "
                f"{dates.in_words(trained.step_of(name))}. Give those."
            )
        quantities = table.quantities or {
            name: quantity_of([name], data, table.units.get(name, ""), file=table.name) for name in measured
        }
        self.quantities = {name: quantities[name] for name in measured}
        self.measured = list(self.quantities)

    def with_units(self, layout: Layout) -> dict[str, Quantity]:
        """The main weather is in °C and mm by default. A table's other columns are converted only on request."""
        found = dict(self.quantities)
        for name, own in self.quantities.items():
            if name in layout.main:
                found[name] = own._replace(unit=own.unit or own.kind.units[0].name)
            elif own.unit_from != SETTINGS and not self.table.is_from_netcdf:
                found[name] = own._replace(unit="", unit_from=DEFAULT)
        return found

    @cached_property
    def _by_day(self) -> _Pieces:
        days = self.times.astype("datetime64[D]")[self.codes]
        start, length = dates.spans(self.step, self.places.codes, days, dates.names_the_end(self.date_header))
        row, later = dates.each_day(length)
        times, codes = np.unique(start[row] + later * dates.DAY, return_inverse=True)
        return _Pieces(row, codes, times, length)

    def pieces(self, step: str) -> _Pieces:
        return _Pieces(None, self.codes, self.times) if step == self.step else self._by_day

    def on_steps(self, layout: Layout, data: Data, training: bool, notes: list[str]) -> Values:
        calendar, pieces = layout.weather_calendar, self.pieces(layout.calendar.step)
        if self.step == "year" and (calendar.crosses_new_year or layout.own_seasons):
            raise self.table.error(
                "each row is a calendar year, so the season must lie in one, and be every zone's. Change it."
            )
        years, slots = years_and_slots(pieces.times)
        season, position = calendar.locate(years, slots)
        is_wanted = (position >= 0) & layout.is_in_a_season(slots)
        if not is_wanted.any():
            raise self.table.error(f"no row lies in the season {layout.season_in_words}. Check its dates.")
        seasons, inside = np.unique(season[is_wanted]), is_wanted[pieces.codes]
        covered = dates.days_covered(self.table, data) if self.step == "day" and self.rows_a_day == 1 else {}
        if pieces.row is None:  # a total of several days may be dated after the season, and reach back into it
            is_kept = is_read = np.any([inside, *(length > 1 for length in covered.values())], axis=0)
            row: np.ndarray | slice = slice(None)
        else:
            is_kept, is_read = inside, np.bincount(pieces.row[inside], minlength=len(self.codes)) > 0
            row = (np.cumsum(is_read) - 1)[pieces.row[inside]]
        table, places = self.table.take(is_read), self.places.take(is_read)
        codes, inside = pieces.codes[is_kept], inside[is_kept]
        shape = len(places.names), len(seasons), calendar.steps
        _refuse_oversize(table, shape, len(self.measured) * self.rows_a_day)
        size = int(np.prod(shape)) * self.rows_a_day

        def cells_at(place: np.ndarray, times: np.ndarray, codes: np.ndarray | slice) -> np.ndarray:
            """Positions in the flattened array. Times outside the seasons get one beyond its end."""
            season, position = calendar.locate(*years_and_slots(times))
            in_day = (times - times.astype("datetime64[D]")) * self.rows_a_day // dates.DAY
            in_place = (np.searchsorted(seasons, season) * calendar.steps + position) * self.rows_a_day + in_day
            is_inside = (position >= 0) & np.isin(season, seasons)
            return np.where(is_inside[codes], place * np.int64(size // shape[0]) + in_place[codes], size)

        cell = cells_at(places.codes[row], pieces.times, codes)
        self._refuse_repeats(table, cell, inside, row)
        headers = table.find_all(self.measured)
        table = replace(table, quantities=dict(zip(headers, self.quantities.values(), strict=True)))
        numbers = read_numbers(table, headers, data, notes, refuse_codes=training)
        rain = self.measured.index(layout.rain) if layout.rain in self.measured else None
        if rain is not None and covered:
            numbers[:, rain] = dates.with_multiday_rain(table, numbers[:, rain], data)
        if rain is not None and self.rows_a_day > 1:
            dates.refuse_running_totals(table, headers[rain], numbers[:, rain], cell, self.rows_a_day, data)
        if pieces.length is None:
            days = calendar.days(seasons).ravel()
            lengths = np.where(inside, days[cell // self.rows_a_day % days.size], 1.0) / self.rows_a_day
        else:
            lengths = 1.0 * pieces.length[is_read]
        units = self.with_units(layout)
        if table.is_from_netcdf:  # it is converted already, but for a rate of rain
            main = {name: table.units.get(name, units[name].unit) for name in layout.main if name in units}
            units = {name: own._replace(unit=main.get(name, "")) for name, own in units.items()}
        convert_dated(table, numbers, lengths, units, training, notes)
        if rain is not None and pieces.length is not None:
            numbers[:, rain] /= lengths
        values = np.full((len(headers), size + 1), np.nan)
        values[:, cell] = numbers[row].T

        for header, length in covered.items():
            if (name := dates.variable_of(header, layout)) not in self.measured:
                continue
            number, length = self.measured.index(name), length[is_read]
            values[number, cell[length > 1]] = np.nan  # the extreme of several days is that of no known one
            if number == rain:
                rows, earlier, amounts = dates.spread_evenly(table, numbers[:, number], length, notes)
                spread = cells_at(places.codes[rows], pieces.times[codes[rows]] - earlier * dates.DAY, slice(None))
                values[number, spread] = np.nan_to_num(values[number, spread]) + amounts
        if pieces.length is not None:
            notes.append(self._how_it_is_spread(layout))
        values = values[:, :-1].reshape(-1, *shape, self.rows_a_day)
        by_step = values[..., 0] if self.rows_a_day == 1 else self._whole_days(values, layout, notes)
        return Values(places.names, seasons, by_step)

    def _how_it_is_spread(self, layout: Layout) -> str:
        side = "up to" if dates.names_the_end(self.date_header) else "from"
        days = f"the {self.step} {side} its date" if self.step[0].isdigit() else f"the {self.step} of its date"
        rain = ", over which its rain is spread evenly" * (layout.rain in self.measured)
        return f"{self.table.name}: each value of {listing(self.measured)} stands for {days}{rain}."

    def _whole_days(self, values: np.ndarray, layout: Layout, notes: list[str]) -> np.ndarray:
        """A day that lacks any of its rows has no value."""
        reductions: dict[str, Callable] = {"total": np.sum, "highest": np.max, "lowest": np.min, "mean": np.mean}
        taken = [layout.quantity(name).kind.over_a_day for name in self.measured]
        days = np.stack([reductions[way](own, axis=-1) for way, own in zip(taken, values, strict=True)])
        partial = int(np.any(np.isnan(days) & ~np.isnan(values).all(axis=-1), axis=0).sum())
        ways = " and ".join(f"{name!r} is its {way}" for name, way in zip(self.measured, taken, strict=True))
        notes.append(
            f"{self.table.name} has {self.rows_a_day} rows a day, and {ways} over each day, by the file's own clock."
            + f" A day that lacks some of them counts as missing, which holds for {count(partial, 'day')}."
            * bool(partial)
        )
        return days

    def _refuse_repeats(self, table: Table, cell: np.ndarray, inside: np.ndarray, row: np.ndarray | slice) -> None:
        if np.bincount(cell[inside]).max() < 2:
            return
        rows = np.arange(len(table.row_numbers))[row]
        repeated = pd.Index(cell).duplicated() & inside
        first, twin = rows[repeated.argmax()], rows[np.argmax(cell == cell[repeated.argmax()])]
        step = "time" if self.rows_a_day > 1 else self.step
        otherwise = f"If they are parts of the {step}, give one row with the whole {step}'s own values."
        if self.rows_a_day > 1:
            otherwise = "If the clocks went back, give the times without daylight saving."
        remedy = (
            f"That place has the same {step} on {table.place(twin) or 'another row'}.{what_differs(table, first, twin)}"
            f" If the two are copies or versions of one reading, keep only the right one. {otherwise}"
        )
        table.refuse(np.isin(np.arange(len(table.row_numbers)), rows[repeated]), self.date_header, remedy)


def _refuse_oversize(table: Table, shape: tuple[int, int, int], variables: int) -> None:
    if (need := 8.0 * np.prod(shape, dtype=float) * (variables + 1)) > machine_memory() / 2:
        raise table.error(
            f"{shape[0]:,} places × {shape[1]} seasons × {shape[2]} steps would need {need / 1e9:,.0f} GB. "
            f"The limit is half of this machine's {machine_memory() / 1e9:.0f} GB. Check data.weather_zone, or split "
            "the table."
        )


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
    own_seasons: OwnSeasons | None = None,
) -> Records:
    """`trained` is the layout of the run that is to pay, which the tables must then follow."""
    request = Request(weather_ids(data), data.date, data.features, where=data.where, is_dated=True, places=zones)
    has_spare_files = trained is not None and len(data.features) < len(trained.measured)
    opened = open_tables(source, replace(request, stations=stations), data, notes, has_spare_files)
    tables = [DatedTable(table, own, data, trained, notes) for table, own in opened]
    layout = trained or _layout(tables, stations, own_seasons, data, notes)
    _refuse_stray_names(layout, data, any(each.table.is_from_netcdf for each in tables))
    parts = [table.on_steps(layout, data, trained is None, notes) for table in tables]
    places, seasons, values = _side_by_side(tables, parts, layout)
    layout = trained or _with_celsius(layout, values)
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
                f"its rows are {dates.in_words(step)}, and data.season=[{','.join(data.common_season)}] cuts through "
                f"one. Start the season on the first day of a {step}, and end it on the last day of one."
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
    tables: list[DatedTable], stations: Sequence[str], own_seasons: OwnSeasons | None, data: Data, notes: list[str]
) -> Layout:
    calendar = DayCount.of(own_seasons.values()) if own_seasons else _calendar(tables, data, notes)
    table_of = {name: table for table in tables for name in table.measured}
    measured = _in_order(list(table_of), data.features) if tables[1:] else list(table_of)
    for clash in set(DERIVED) & set(measured):
        table = table_of[clash].table
        raise table.error(f"the column {clash!r} has the name of a series that diffins works out. Rename it.")
    quantities = {name: table_of[name].quantities[name] for name in measured}
    tmax, tmin, rain = (_main_column(role, quantities, data) for role in MAIN_WEATHER)
    by_zone = [name for name in measured if set(stations).isdisjoint(table_of[name].places.names)]
    by_zone += [name for name in measured if name not in by_zone and not _has_stations(table_of[name].table, data)]
    layout = Layout(
        *(calendar, measured, tmax, tmin, rain, None),
        is_from_grid=any(each.table.is_from_grid for each in tables),
        row_steps={name: each.step for name, each in table_of.items() if each.step != calendar.step},
        by_zone=by_zone if len(by_zone) < len(measured) else [],
        own_seasons=own_seasons,
    )
    return replace(layout, quantities={name: table_of[name].with_units(layout)[name] for name in measured})


def _main_column(role: str, quantities: dict[str, Quantity], data: Data) -> str | None:
    """Find the column that a role's setting names, or that has the role's own name, or else the only one of rain."""
    wanted, having = getattr(data, role), [name for name, own in quantities.items() if own.role == role]
    found = [name for name in having if header_key(name) == header_key(wanted or role)]
    if wanted and not found:
        raise InputError(f"data.{role}={wanted} is not among the features, which are {listing(quantities)}.")
    return found[0] if found else having[0] if role == "rain" and len(having) == 1 else None


def _with_celsius(layout: Layout, values: np.ndarray) -> Layout:
    """Take any other temperature to be in °C, if all its values are likely there."""
    (coldest, hottest), quantities = ROLES["tmax"].likely, dict(layout.quantities)
    for (name, own), readings in zip(layout.quantities.items(), values, strict=True):
        if own.is_temperature and not own.unit and not ((readings < coldest) | (readings > hottest)).any():
            quantities[name] = own._replace(unit="C")
    return replace(layout, quantities=quantities)


def _has_stations(table: Table, data: Data) -> bool:
    """A zone may have the id of a station, so the column tells."""
    has_zones = all(map(table.has, data.zone)) and not all(map(table.has, weather_ids(data)))
    return not (table.is_from_grid or has_zones)


def _in_order(names: list[str], patterns: Sequence[str]) -> list[str]:
    """Order the names as one table of them all would give them, whatever the order of the files."""
    columns = Table.of_headers(sorted(names, key=header_key))
    found = ([columns.find(each)] if columns.has(each) else columns.matching(each) for each in patterns)
    return list(dict.fromkeys(name for own in found for name in own))


def _refuse_stray_names(layout: Layout, data: Data, has_grids: bool) -> None:
    """A grid's own variables may be named too, and its reader checks those."""
    for column, _ in () if has_grids else data.units:
        if not Table.of_headers(layout.measured).holds(column):
            raise InputError(f"data.units names {column!r}, which is not a feature. Use {listing(layout.measured)}.")
