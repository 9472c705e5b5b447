"""One table of dated weather, and its values on a calendar's steps."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.errors import count, listing
from ..._settings import Data
from ..calendar import years_and_slots
from ..layout import Layout
from ..table.features import choose_features
from ..table.labels import Labels, read_ids
from ..table.numbers import read_numbers
from ..table.quantities import is_rain
from ..table.request import Request
from ..table.rows import what_differs
from ..table.sources import machine_memory
from ..table.table import Table, header_key
from .dates import check_clock, read_dates
from .spans import (
    DAY,
    days_covered,
    each_day,
    in_words,
    names_the_end,
    refuse_running_totals,
    spacing_of,
    spans,
    spread_evenly,
    variable_of,
    with_multiday_rain,
)
from .units import in_standard_units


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


@dataclass(frozen=True)
class DatedTable:
    table: Table
    measured: list[str]  # the features that it holds
    places: Labels
    date_header: str
    codes: np.ndarray  # each row's position in `times`
    times: np.ndarray
    step: str
    rows_a_day: int

    @classmethod
    def of(cls, table: Table, request: Request, data: Data, trained: Layout | None, notes: list[str]) -> "DatedTable":
        id_headers = [table.find(name, "data.weather_zone") for name in request.ids_in(table)]
        date_headers = [table.find(name, "data.date") for name in request.times_in(table)]
        places = read_ids(table, id_headers)
        table.refuse(places.codes < 0, id_headers[0], "The row has only part of its id. Fill it in, or remove the row.")
        codes, times = read_dates(table, date_headers, data.day_first, notes)
        expected = trained.step_of(request.values[0]) if trained else None
        step, rows_a_day = spacing_of(table, places.codes, times[codes], expected)
        if rows_a_day == 1:
            check_clock(table, date_headers[0], times, not trained, notes)
        measured = list(request.values)
        if not trained:
            measured = choose_features(table, request.values, None, id_headers + date_headers, notes)
        elif lacking := [name for name in measured if not table.has(name)]:
            raise table.error(f"it lacks {listing(lacking)}, which the run's index needs. Add each as a column.")
        elif name := next((name for name in measured if trained.step_of(name) != step), None):
            raise table.error(
                f"its rows are {in_words(step)}, but the run's terms are on rows of {name!r} that are "
                f"{in_words(trained.step_of(name))}. Give those."
            )
        return cls(table, measured, places, date_headers[-1], codes, times, step, rows_a_day)

    @property
    def rains(self) -> list[str]:
        units = self.table.units if self.table.is_from_netcdf else {}
        return [name for name in self.measured if is_rain(name) or "mm" in units.get(name, "")]

    @cached_property
    def _by_day(self) -> _Pieces:
        dates = self.times.astype("datetime64[D]")[self.codes]
        start, length = spans(self.step, self.places.codes, dates, names_the_end(self.date_header))
        row, later = each_day(length)
        times, codes = np.unique(start[row] + later * DAY, return_inverse=True)
        return _Pieces(row, codes, times, length)

    def pieces(self, step: str) -> _Pieces:
        return _Pieces(None, self.codes, self.times) if step == self.step else self._by_day

    def on_steps(self, layout: Layout, data: Data, training: bool, notes: list[str]) -> Values:
        calendar, pieces = layout.weather_calendar, self.pieces(layout.calendar.step)
        years, slots = years_and_slots(pieces.times)
        season, position = calendar.locate(years, slots)
        is_wanted = (position >= 0) & layout.is_in_a_season(slots)
        if not is_wanted.any():
            raise self.table.error(f"no row lies in the season {layout.season_in_words}. Check its dates.")
        seasons, inside = np.unique(season[is_wanted]), is_wanted[pieces.codes]
        covered = days_covered(self.table, data) if self.step == "day" and self.rows_a_day == 1 else {}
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
            in_day = (times - times.astype("datetime64[D]")) * self.rows_a_day // DAY
            in_place = (np.searchsorted(seasons, season) * calendar.steps + position) * self.rows_a_day + in_day
            is_inside = (position >= 0) & np.isin(season, seasons)
            return np.where(is_inside[codes], place * np.int64(size // shape[0]) + in_place[codes], size)

        cell = cells_at(places.codes[row], pieces.times, codes)
        self._refuse_repeats(table, cell, inside, row)
        headers = [table.find(name, None) for name in self.measured]
        numbers = read_numbers(table, headers, data, notes, refuse_codes=training)
        rain = self.measured.index(layout.rain) if layout.rain in self.measured else None
        if rain is not None and covered:
            numbers[:, rain] = with_multiday_rain(table, numbers[:, rain], data)
        if rain is not None and self.rows_a_day > 1:
            refuse_running_totals(table, headers[rain], numbers[:, rain], cell, self.rows_a_day, data)
        if pieces.length is None:
            days = calendar.days(seasons).ravel()
            lengths = np.where(inside, days[cell // self.rows_a_day % days.size], 1.0) / self.rows_a_day
        else:
            lengths = 1.0 * pieces.length[is_read]
        own = replace(layout, measured=self.measured, is_from_grid=table.is_from_grid)
        numbers = in_standard_units(table, numbers, lengths, own, data, training, notes)
        if rain is not None and pieces.length is not None:
            numbers[:, rain] /= lengths
        values = np.full((len(headers), size + 1), np.nan)
        values[:, cell] = numbers[row].T

        for header, length in covered.items():
            if (name := variable_of(header, layout)) not in self.measured:
                continue
            number, length = self.measured.index(name), length[is_read]
            values[number, cell[length > 1]] = np.nan  # the extreme of several days is that of no known one
            if number == rain:
                rows, earlier, amounts = spread_evenly(table, numbers[:, number], length, notes)
                spread = cells_at(places.codes[rows], pieces.times[codes[rows]] - earlier * DAY, slice(None))
                values[number, spread] = np.nan_to_num(values[number, spread]) + amounts
        if pieces.length is not None:
            notes.append(self._how_it_is_spread(layout))
        values = values[:, :-1].reshape(-1, *shape, self.rows_a_day)
        by_step = values[..., 0] if self.rows_a_day == 1 else self._whole_days(values, layout, notes)
        return Values(places.names, seasons, by_step)

    def _how_it_is_spread(self, layout: Layout) -> str:
        side = "up to" if names_the_end(self.date_header) else "from"
        days = f"the {self.step} {side} its date" if self.step[0].isdigit() else f"the {self.step} of its date"
        rain = ", over which its rain is spread evenly" * (layout.rain in self.measured)
        return f"{self.table.name}: each value of {listing(self.measured)} stands for {days}{rain}."

    def _whole_days(self, values: np.ndarray, layout: Layout, notes: list[str]) -> np.ndarray:
        """A day that lacks any of its rows has no value."""
        reductions: dict[str, Callable] = {"total": np.sum, "highest": np.max, "lowest": np.min, "mean": np.mean}
        roles = {layout.rain: "total", layout.tmax: "highest", layout.tmin: "lowest"}
        taken = [roles.get(name) or _by_name(name) for name in self.measured]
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


def _by_name(name: str) -> str:
    extreme = re.search(r"max|min", header_key(name))
    return "total" if is_rain(name) else {"max": "highest", "min": "lowest"}[extreme[0]] if extreme else "mean"


def _refuse_oversize(table: Table, shape: tuple[int, int, int], variables: int) -> None:
    if (need := 8.0 * np.prod(shape, dtype=float) * (variables + 1)) > machine_memory() / 2:
        raise table.error(
            f"{shape[0]:,} places × {shape[1]} seasons × {shape[2]} steps would need {need / 1e9:,.0f} GB. "
            f"The limit is half of this machine's {machine_memory() / 1e9:.0f} GB. Check data.weather_zone, or split "
            "the table."
        )
