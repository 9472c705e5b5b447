"""A dated weather table, read into an array by place, season, variable and step."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._common.errors import InputError, listing
from ..._settings import Data
from ..calendar import LEAP_YEAR, PIECE_OF_YEAR, Calendar, Step, years_and_slots
from ..layout import DERIVED, Layout
from ..table import Source
from ..table.features import choose_features
from ..table.gap_codes import is_rain
from ..table.labels import read_ids
from ..table.limits import machine_memory
from ..table.numbers import read_numbers
from ..table.opening import open_table
from ..table.request import Places, Request
from ..table.rows import what_differs
from ..table.table import Table, header_key
from .accumulations import days_covered, spread_evenly, variable_of, with_multiday_rain
from .dates import read_dates, step_of
from .units import in_standard_units

_STEP_NAMES = {"day": "daily", "dekad": "ten-daily", "month": "monthly"}


@dataclass(frozen=True)
class Records:
    name: str
    layout: Layout
    places: list[str]  # stations, or zones
    seasons: np.ndarray  # the years in which they end
    values: np.ndarray  # (variables, places, seasons, steps), NaN where missing
    chosen_by: tuple[str, ...]  # the columns that data.where was applied to
    files: int
    # Each zone's nearest stations, closed ones too. In training they stand in where none of its contract's reports.
    last_resort: dict[str, dict[str, float]] = field(default_factory=dict)


def weather_ids(data: Data) -> tuple[str, ...]:
    return data.weather_zone or (("station",) if data.stations is not None else data.zone)


def read_records(source: Source, wanted: Places, data: Data, trained: Layout | None, notes: list[str]) -> Records:
    """`trained` is the layout of the run that is to pay, which the table must then follow."""
    ids, features = weather_ids(data), trained.measured if trained else data.features
    request = Request(ids, data.date, features, where=data.where, is_dated=True, places=wanted)
    table = open_table(source, request, data, notes)
    id_headers = [table.find(name, "data.weather_zone") for name in request.ids_in(table)]
    date_headers = [table.find(name, "data.date") for name in request.times_in(table)]
    places = read_ids(table, id_headers)
    table.refuse(places.codes < 0, id_headers[0], "The row has only part of its id. Fill it in, or remove the row.")
    codes, dates = read_dates(table, date_headers, data.day_first, notes)
    years, slots = years_and_slots(dates)

    step = step_of(table, places.codes, dates[codes]) if len(dates) > 1 or not trained else trained.calendar.step
    if trained and step != trained.calendar.step:
        raise table.error(
            f"its rows are {_STEP_NAMES[step]}, but the run's terms are on {_STEP_NAMES[trained.calendar.step]} "
            "weather. Give that."
        )
    layout = trained or _layout(
        table, _calendar(table, data, step, slots, notes), data, id_headers + date_headers, notes
    )
    calendar = layout.calendar
    season, position = calendar.locate(years, slots)
    inside = (position >= 0)[codes]
    if not inside.any():
        raise table.error(f"no row lies in the season from {calendar.first} to {calendar.last}. Check its dates.")
    if lacking := [name for name in layout.measured if not table.has(name)]:
        raise table.error(f"it lacks {listing(lacking)}, which the run's index needs. Add each as a column.")
    seasons, covered = np.unique(season[position >= 0]), days_covered(table, data) if step == "day" else {}
    # A total of several days may be dated after the season, and reach back into it.
    is_read = np.any([inside, *(length > 1 for length in covered.values())], axis=0)
    table, places, codes, inside = table.take(is_read), places.take(is_read), codes[is_read], inside[is_read]
    shape = (len(places.names), len(seasons), calendar.steps)
    _refuse_oversize(table, shape, len(layout.measured))

    def cells_at(place: np.ndarray, dates: np.ndarray, codes: np.ndarray | slice) -> np.ndarray:
        """Positions in the flattened array. Dates outside the seasons get one beyond its end."""
        season, position = calendar.locate(*years_and_slots(dates))
        in_place = np.searchsorted(seasons, season) * calendar.steps + position
        is_inside = (position >= 0) & np.isin(season, seasons)
        return np.where(is_inside[codes], place * np.prod(shape[1:]) + in_place[codes], np.prod(shape))

    cell = cells_at(places.codes, dates, codes)
    _refuse_repeats(table, cell, inside, date_headers[-1], step)
    headers = [table.find(name, None) for name in layout.measured]
    numbers = read_numbers(table, headers, data, notes, refuse_codes=trained is None)
    if layout.rain and covered:
        rain = numbers[:, layout.measured.index(layout.rain)]
        rain[:] = with_multiday_rain(table, rain, data)
    days = calendar.days(seasons)
    lengths = np.where(inside, days.ravel()[cell % days.size], 1.0)
    numbers = in_standard_units(table, numbers, lengths, layout, data, trained is None, notes)
    values = np.full((len(headers), np.prod(shape) + 1), np.nan)
    values[:, cell] = numbers.T

    for header, length in covered.items():
        if (name := variable_of(header, layout)) is None:
            continue
        number, length = layout.measured.index(name), length[is_read]
        values[number, cell[length > 1]] = np.nan  # the extreme of several days is that of no known one
        if name == layout.rain:
            rows, earlier, rain = spread_evenly(table, numbers[:, number], length, notes)
            spread = cells_at(places.codes[rows], dates[codes[rows]] - earlier, slice(None))
            values[number, spread] = np.nan_to_num(values[number, spread]) + rain
    values = values[:, :-1].reshape(-1, *shape)
    return Records(table.name, layout, places.names, seasons, values, table.chosen_by, len(table.files) or 1)


def _calendar(table: Table, data: Data, step: Step, slots: np.ndarray, notes: list[str]) -> Calendar:
    if data.season:
        calendar = Calendar(*data.season, step)
        if not calendar.has_whole_steps:
            raise table.error(
                f"its rows are {_STEP_NAMES[step]}, and data.season=[{','.join(data.season)}] cuts through one. Start "
                f"the season on the first day of a {step}, and end it on the last day of one."
            )
        return calendar
    # The season is what lies outside the longest stretch of the year that has no rows.
    covered = np.flatnonzero(np.isin(PIECE_OF_YEAR[step], PIECE_OF_YEAR[step][slots]))
    gaps = np.diff(covered, prepend=covered[-1] - 366)
    start = int(gaps.argmax()) if gaps.max() > 2 else 0
    first, last = (f"{LEAP_YEAR[covered[position]]:%m-%d}" for position in (start, start - 1))
    calendar = Calendar(first, last, step)
    notes.append(
        f"{table.name}: the season is taken to run from {calendar.first} to {calendar.last}, as its rows do. If that "
        "goes past the harvest, set data.season."
    )
    return calendar


def _layout(table: Table, calendar: Calendar, data: Data, taken: list[str], notes: list[str]) -> Layout:
    measured = choose_features(table, data.features, None, taken, notes)
    if clash := set(DERIVED) & set(measured):
        raise table.error(f"the column {clash.pop()!r} has the name of a series that diffins works out. Rename it.")

    rains = [name for name in measured if is_rain(name) or (table.is_from_netcdf and "mm" in table.units.get(name, ""))]

    def role(name: str) -> str | None:
        wanted = getattr(data, name)
        found = [header for header in measured if header_key(header) == header_key(wanted or name)]
        if wanted and not found:
            raise InputError(f"data.{name}={wanted} is not among the features, which are {listing(measured)}.")
        if name == "rain" and not found and len(rains) == 1:
            notes.append(f"{table.name}: {rains[0]!r} is taken to be rain. To name another column, set data.rain.")
            return rains[0]
        return found[0] if found else None

    return Layout(calendar, measured, role("tmax"), role("tmin"), role("rain"), None, table.is_from_grid)


def _refuse_repeats(table: Table, cell: np.ndarray, inside: np.ndarray, header: str, step: Step) -> None:
    if np.bincount(cell[inside]).max() > 1:
        repeated = pd.Index(cell).duplicated() & inside
        twin = int(np.argmax(cell == cell[row := int(repeated.argmax())]))
        remedy = (
            f"That place has the same {step} on {table.place(twin) or 'another row'}.{what_differs(table, row, twin)} "
            "If the two are copies or versions of one reading, keep only the right one. If they are parts of the "
            f"{step}, give one row with the whole {step}'s own values."
        )
        table.refuse(repeated, header, remedy)


def _refuse_oversize(table: Table, shape: tuple[int, int, int], variables: int) -> None:
    if (need := 8.0 * np.prod(shape, dtype=float) * (variables + 1)) > machine_memory() / 2:
        raise table.error(
            f"{shape[0]:,} places × {shape[1]} seasons × {shape[2]} steps would need {need / 1e9:,.0f} GB. "
            f"The limit is half of this machine's {machine_memory() / 1e9:.0f} GB. Check data.weather_zone, or split "
            "the table."
        )
