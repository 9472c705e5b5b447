"""One variable, from all the files that hold it, as each zone's value on each date."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...._common.errors import InputError
from ...._settings import Data
from ..table import header_key
from ..units import RAINS
from .calendars import WITH_EXTRA_DAYS, on_standard_dates, standard_dates
from .cells import GridCells
from .daily import DAY, HOUR, DailyReduction, ask
from .features import Statistic, holds_rain, unit_of
from .field import Field
from .pieces import pieces_of

_AMOUNT = re.compile(r"^J\b|water equivalent|^W m\S* s$")


@dataclass
class Variable:
    fields: list[Field]
    statistics: dict[str, Statistic]  # the features that are made from it
    data: Data

    def __post_init__(self) -> None:
        self.fields.sort(key=lambda field: field.times.min())
        self.first, self.names = self.fields[0], list(self.statistics)
        self.calendar = self.first.calendar
        for field in self.fields:
            if field.calendar != self.calendar and {field.calendar, self.calendar} & set(WITH_EXTRA_DAYS):
                raise field.error(
                    f"is on the {field.calendar} calendar, but on the {self.calendar} one in {self.first.file.name}. "
                    "Convert one of them."
                )
        self.times = self.first.times.append([field.times for field in self.fields[1:]]).sort_values()
        if self.times.has_duplicates:
            twice = self.times[self.times.duplicated()][0]
            holders = " and ".join([field.name_at(twice) for field in self.fields if twice in field.times][:2])
            twice = standard_dates(pd.DatetimeIndex([twice]), self.calendar)[0]
            raise InputError(f"{holders}: {self.first.name!r} is given twice for {twice}. Keep one of the two.")
        gaps = pd.Series(self.times[1:] - self.times[:-1])
        self.spacing = gaps.mode()[0] if len(gaps) else DAY
        if self.spacing < DAY and (DAY % self.spacing or gaps.min() < self.spacing):
            raise self.first.error("has steps that do not divide the day evenly. Resample it to hours or days.")
        self.units = [unit_of(field, self.names, self.data)[0] for field in self.fields]
        self.unit = self._common_unit()
        self.remarks: set[str] = set()  # on cells that were left out, or that another variable describes
        if ancillary := self.first.attributes.get("ancillary_variables"):
            self.remarks.add(f"It has flags or errors in {ancillary!r}, which diffins does not read: mask bad cells.")

    def _common_unit(self) -> str | None:
        """What the values are converted to: C, mm or mm/day. Any other quantity keeps the files' own unit."""
        kinds = ["mm/day" if x and x.is_rate else "mm" if x in RAINS else "C" if x else None for x in self.units]
        if set(kinds) == {"mm", "mm/day"} and self.spacing == DAY:
            return "mm"
        for field, kind in zip(self.fields, kinds, strict=True):
            if kind != kinds[0] or (kind is None and field.unit != self.first.unit):
                raise field.error(
                    f"is in {field.unit!r}, but in {self.first.unit!r} in {self.first.file.name}. Convert one of them."
                )
        unit, is_declared = unit_of(self.first, self.names, self.data)
        if unit and unit.name == "m" and not is_declared and DAY < self.spacing < 360 * DAY:
            raise self.first.error(
                "is in metres, which in ERA5's monthly means are metres a day. Say which it is, with "
                f"'data.units={{{self.names[0]}:m/day}}' or, for each step's total, 'data.units={{{self.names[0]}:m}}'."
            )
        return kinds[0]

    @property
    def is_yearly(self) -> bool:
        return not standard_dates(self.times, self.calendar).year.has_duplicates

    @property
    def _is_amount(self) -> bool:
        return self.unit == "mm" or bool(_AMOUNT.search(self.first.unit)) or (not self.unit and self._is_rain)

    @property
    def _is_rain(self) -> bool:
        return holds_rain(self.first) or header_key(self.data.rain or "rain") in map(header_key, self.names)

    @property
    def _declared_accumulated(self) -> bool | None:
        if self.data.accumulated is None:
            return None
        return bool(set(map(header_key, self.data.accumulated)) & set(map(header_key, (self.first.name, *self.names))))

    @property
    def _sampled_advice(self) -> str:
        if self.spacing <= HOUR or self.unit != "mm" or self.first.unit not in ("m", "mm"):
            return ""
        return (
            "If each is one hour's amount, as in ERA5 downloaded for some hours only, download all hours, or add "
            f"'data.units={{{self.names[0]}:{self.first.unit}/h}}' to scale the samples up. "
        )

    def _pieces(self, cells: list[GridCells | None]) -> Iterator[tuple[pd.DatetimeIndex, np.ndarray]]:
        for field, own, unit in zip(self.fields, cells, self.units, strict=True):
            for times, values in pieces_of(field, own, self.names, unit, self.data, self.remarks):
                yield times, values * unit.factor + unit.offset if unit else values

    def by_date(self, cells: list[GridCells | None], places: int, notes: list[str]) -> dict[str, pd.DataFrame]:
        """Each feature, with a row for each date and a column for each place."""
        is_daily = self.spacing <= DAY and len(self.times) > 1
        adds_up = self._is_amount or self.unit == "mm/day" or bool(self._declared_accumulated)
        if is_daily and self.calendar in WITH_EXTRA_DAYS:
            kept = "keeps its total" if adds_up else "keeps its level"
            self.remarks.add(f"Its {self.calendar} calendar is laid on the standard one, and each month {kept}.")
        by_own_date = self._by_own_date(cells, places, notes)
        return {name: on_standard_dates(x, self.calendar, is_daily, adds_up) for name, x in by_own_date.items()}

    def _by_own_date(self, cells: list[GridCells | None], places: int, notes: list[str]) -> dict[str, pd.DataFrame]:
        if self.spacing >= DAY:
            return dict.fromkeys(self.names, self._as_given(cells, places))
        may_add_up = self._is_amount or bool(self._declared_accumulated)
        days = DailyReduction(self.times, self.spacing, places, [*self.statistics.values(), *["total"] * may_add_up])
        for times, values in self._pieces(cells):
            days.add(times, values)
        is_accumulated = may_add_up and days.is_accumulated(
            self.first, self._declared_accumulated, self._sampled_advice
        )
        is_sampled = self.spacing > HOUR and self.first.is_ecmwf_accumulation and not self.first.has_time_bounds
        if is_sampled and self._is_amount and not is_accumulated and self._declared_accumulated is None:
            raise self.first.error(
                f"has {days.steps} values a day, and does not say what time each covers. {self._sampled_advice}"
                "If each is the amount since the one before, add 'data.accumulated=[]'."
            )
        found, how = {}, []
        for name, statistic in self.statistics.items():
            taken = statistic if statistic != "usual" else "total" if may_add_up else "mean"
            found[name] = pd.DataFrame(days.at_end if is_accumulated else days.of_whole_days(taken), days.dates)
            how.append(f"{name!r} is its {taken.replace('max', 'highest').replace('min', 'lowest')}")
        note = f"{self.first.name!r} has {days.steps} values a day, and {' and '.join(how)} over each day."
        if is_accumulated:
            note += " It accumulates through the day, so that total is the value at the next midnight"
            note += ", or an hour before it where the files stop there." if days.lack_an_hour.any() else "."
        notes.append(note)
        return found

    def _as_given(self, cells: list[GridCells | None], places: int) -> pd.DataFrame:
        values, dates, declared = (
            np.empty((len(self.times), places)),
            self.times.normalize(),
            self._declared_accumulated,
        )
        for times, piece in self._pieces(cells):
            values[self.times.get_indexer(times)] = piece
        if self._is_amount and self.spacing == DAY and declared is not False:
            if declared is None and self.first.is_ecmwf_accumulation:
                raise ask(self.first, self._sampled_advice)
            if declared and (dates != self.times).any():
                raise self.first.error(
                    "accumulates, but is not given at midnight, so its days are not whole. Add 00:00."
                )
            dates = dates - DAY if declared else dates
        if self._is_amount and declared is not False:
            change = np.diff(values, axis=0)
            if np.count_nonzero(change < 0) < np.count_nonzero(change > 0) / 10 > 3:
                raise self.first.error(
                    "hardly ever falls, like a running total. Turn it into each step's own amount, or if it is that "
                    "already, add 'data.accumulated=[]'."
                )
        return pd.DataFrame(values, dates)
