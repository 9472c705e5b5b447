"""A season's steps. They are laid out on a leap year, so that a date has the same place in every season."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

Step = Literal["day", "dekad", "month"]
LEAP_YEAR = pd.date_range("2000-01-01", "2000-12-31")
_LEAP_DAY = 59
_SHORT_SEASON = 75  # days. Fewer than this are summarised by dekads, since months would leave too few features
_MONTH, _DAY = LEAP_YEAR.month.to_numpy(), LEAP_YEAR.day.to_numpy()
PIECE_OF_YEAR = {"day": np.arange(366), "dekad": 3 * _MONTH + np.minimum((_DAY - 1) // 10, 2), "month": _MONTH}


def slot_of(month_day: str) -> int:
    """The place of an `MM-DD` in a leap year, from 0."""
    return pd.Timestamp(f"2000-{month_day}").day_of_year - 1


def years_and_slots(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    index = pd.DatetimeIndex(dates)
    return index.year.to_numpy(), (index.day_of_year - 1 + (~index.is_leap_year & (index.month > 2))).to_numpy()


@dataclass(frozen=True)
class Calendar:
    first: str  # MM-DD
    last: str
    step: Step

    @cached_property
    def slots(self) -> np.ndarray:
        """The season's days, in order."""
        first, last = slot_of(self.first), slot_of(self.last)
        if self.step != "day" and last == _LEAP_DAY - 1:  # a dekad or month that ends on 28 February may be longer
            last = _LEAP_DAY
        return (first + np.arange((last - first) % 366 + 1)) % 366

    @property
    def crosses_new_year(self) -> bool:
        return bool(self.slots[-1] < self.slots[0])

    @cached_property
    def step_of_day(self) -> np.ndarray:
        return _numbered(PIECE_OF_YEAR[self.step][self.slots])

    @property
    def steps(self) -> int:
        return int(self.step_of_day[-1]) + 1

    @property
    def has_whole_steps(self) -> bool:
        piece = PIECE_OF_YEAR[self.step]
        return bool(
            piece[self.slots[0] - 1] != piece[self.slots[0]]
            and piece[(self.slots[-1] + 1) % 366] != piece[self.slots[-1]]
        )

    @cached_property
    def first_slots(self) -> np.ndarray:
        """Of each step."""
        return self.slots[np.searchsorted(self.step_of_day, np.arange(self.steps))]

    @cached_property
    def last_slots(self) -> np.ndarray:
        return self.slots[np.searchsorted(self.step_of_day, np.arange(self.steps), side="right") - 1]

    @property
    def day_of_year(self) -> np.ndarray:
        """Of each step's middle, for the height of the sun."""
        return (self.first_slots + self.last_slots) / 2 + 1

    def locate(self, years: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each date's season, named for the year in which it ends, and its step there or −1."""
        step = np.full(366, -1)
        step[self.slots] = self.step_of_day
        return years + (self.crosses_new_year & (slots >= self.slots[0])), step[slots]

    def days(self, seasons: np.ndarray) -> np.ndarray:
        """(seasons, steps): each step's length. The leap day has none in most years."""
        days = np.tile(np.bincount(self.step_of_day) * 1.0, (len(seasons), 1))
        for step in self.step_of_day[self.slots == _LEAP_DAY]:
            year = seasons - (self.crosses_new_year and self.slots[0] <= _LEAP_DAY)
            days[:, step] -= (year % 4 != 0) | ((year % 100 == 0) & (year % 400 != 0))
        return days

    def date_name(self, step: int, end: bool = False) -> str:
        date = LEAP_YEAR[(self.last_slots if end else self.first_slots)[step]]
        return f"{date.day} {date.month_name()}"

    def month_day(self, step: int, end: bool = False) -> str:
        return f"{LEAP_YEAR[(self.last_slots if end else self.first_slots)[step]]:%m-%d}"

    @cached_property
    def parts(self) -> dict[str, tuple[int, int]]:
        """The stretches that summaries are taken over, by name, with their first and last step."""
        by_dekad = len(self.slots) < _SHORT_SEASON and self.step != "month"
        part = _numbered(PIECE_OF_YEAR["dekad" if by_dekad else "month"][self.first_slots])
        found: dict[str, tuple[int, int]] = {}
        for number in range(part[-1] + 1):
            first, last = np.flatnonzero(part == number)[[0, -1]].tolist()
            start, end = LEAP_YEAR[self.first_slots[first]], LEAP_YEAR[self.last_slots[last]]
            month = start.month_name()[:3]
            name = month if start.day == 1 and end.is_month_end else f"{start.day}–{end.day} {month}"
            if (start.month, start.day) == (2, 29):  # alone, it would be empty in most years
                continue
            found[name] = (first, last)
        return found


def _numbered(pieces: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.diff(pieces) != 0)])
