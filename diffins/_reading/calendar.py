"""A season's steps. They are laid out on a leap year, so that a date has the same place in every season."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

Step = Literal["day", "dekad", "month"]
LEAP_YEAR = pd.date_range("2000-01-01", "2000-12-31")
_LEAP_DAY = 59
_SHORT_SEASON = 75  # days. Fewer than this are summarised by dekads, since months would leave too few features
_DATES = ("%d %B", "%d %b", "%B %d", "%b %d", "%m-%d")
_AROUND_A_DATE = r"^\d{4}-(?=\d\d-\d\d$)|(?<=\d)(st|nd|rd|th)\b|(?<=[a-z])[ .-]+\d{4}$|[,./] ?\d{4}$|(?<=sep)t\b"
DATE_REMEDY = "Write a date as 1 July, or with the month first as 07-01."
_MONTH, _DAY = LEAP_YEAR.month.to_numpy(), LEAP_YEAR.day.to_numpy()
PIECE_OF_YEAR = {"day": np.arange(366), "dekad": 3 * _MONTH + np.minimum((_DAY - 1) // 10, 2), "month": _MONTH}


def slot_of(month_day: str) -> int:
    """The place of an `MM-DD` in a leap year, from 0."""
    return pd.Timestamp(f"2000-{month_day}").day_of_year - 1


def slot_in(text: str) -> int | None:
    """The place of a date as a person writes it. A spreadsheet may have given it a year, which says nothing."""
    text = re.sub(_AROUND_A_DATE, "", text.casefold())
    if re.search("[a-z]", text):
        text = " ".join(word for word in re.findall(r"\d+|[a-z]+", text) if word not in ("the", "of"))
    elif numbers := re.fullmatch(r"(\d\d?)(?:/|\.(?!\d$))(\d\d?)\.?", text):  # 15.1 may be what is left of 15.10
        # They may come in either order, where only one makes a date.
        slots = {slot_in("-".join(numbers.groups()[::way])) for way in (1, -1)} - {None}
        return slots.pop() if len(slots) == 1 else None
    for form in _DATES:
        with suppress(ValueError):
            return slot_of(f"{datetime.strptime(f'2000 {text}', f'%Y {form}'):%m-%d}")
    return None


def date_in_words(slot: float) -> str:
    return f"{LEAP_YEAR[int(slot)].day} {LEAP_YEAR[int(slot)].month_name()}"


def month_day_of(slot: int) -> str:
    return f"{_MONTH[slot]:02}-{_DAY[slot]:02}"


def is_leap(year: Any) -> Any:
    """Tell whether a year is a leap year, for NumPy and JAX arrays alike."""
    return (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))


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

    @property
    def ends_in_second_year(self) -> bool:
        """Tell whether the season ends in the second year of a crop year such as 2001/02, which is taken to run from
        July to June.
        """
        return self.crosses_new_year or bool(self.slots[len(self.slots) // 2] < slot_of("07-01"))

    @cached_property
    def step_of_day(self) -> np.ndarray:
        return _numbered(PIECE_OF_YEAR[self.step][self.slots])

    @property
    def steps(self) -> int:
        return int(self.step_of_day[-1]) + 1

    @property
    def has_whole_steps(self) -> bool:
        piece, (first, last) = PIECE_OF_YEAR[self.step], self.slots[[0, -1]]
        return bool(piece[first - 1] != piece[first] and piece[(last + 1) % 366] != piece[last])

    @cached_property
    def first_slots(self) -> np.ndarray:
        """Give the first slot of each step."""
        return self.slots[np.searchsorted(self.step_of_day, np.arange(self.steps))]

    @cached_property
    def last_slots(self) -> np.ndarray:
        return self.slots[np.searchsorted(self.step_of_day, np.arange(self.steps), side="right") - 1]

    @property
    def day_of_year(self) -> np.ndarray:
        """Give the day of the year of each step's middle, for the height of the sun."""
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
            days[:, step] -= ~is_leap(year)
        return days

    def date_name(self, step: int, end: bool = False) -> str:
        return date_in_words((self.last_slots if end else self.first_slots)[step])

    def month_day(self, step: int, end: bool = False) -> str:
        return month_day_of((self.last_slots if end else self.first_slots)[step])

    def days_before(self, month_day: str) -> int:
        """Count the days from the season's start to what `month_day` has given."""
        return (slot_of(month_day) - self.slots[0]) % 366

    @property
    def usual_length(self) -> int:
        return len(self.slots)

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


WHOLE_YEAR = Calendar("01-01", "12-31", "day")
daily_calendar = cache(lambda first, last: Calendar(first, last, "day"))  # many zones share one


class OwnSeason(NamedTuple):
    """A zone's, from a crop calendar."""

    first: str  # MM-DD
    last: str
    name: str = ""  # where a year has several

    @property
    def calendar(self) -> Calendar:
        return daily_calendar(self.first, self.last)

    def place_of(self, zone: str) -> str:
        """The seasons of one place are insured apart, as zones such as Alder/kharif."""
        return zone.removesuffix(f"/{self.name}") if self.name else zone


@dataclass(frozen=True)
class DayCount(Calendar):
    """The steps where each zone has its own season: the days from its start, for as long as the longest lasts.

    Days are counted as in a leap year, so a window has the same dates in a zone in every year.
    """

    median_length: int
    part_count: int  # each zone's season is cut into so many equal parts for its summaries

    @classmethod
    def of(cls, seasons: Collection[OwnSeason]) -> "DayCount":
        lengths = [season.calendar.steps for season in seasons]
        median = int(np.median(lengths))
        parts = min(round(median / (10 if median < _SHORT_SEASON else 30)), min(lengths) // 2)
        return cls("01-01", month_day_of(max(lengths) - 1), "day", median, max(parts, 1))

    def days(self, seasons: np.ndarray) -> np.ndarray:
        return np.ones((len(seasons), self.steps))

    def date_name(self, step: int, end: bool = False) -> str:
        return f"day {step + 1}"

    month_day = date_name

    def days_before(self, month_day: str) -> int:
        return int(month_day.removeprefix("day ")) - 1

    @property
    def usual_length(self) -> int:
        return self.median_length

    @cached_property
    def parts(self) -> dict[str, tuple[int, int]]:
        return self.parts_of(self.steps)

    def parts_of(self, length: int) -> dict[str, tuple[int, int]]:
        edges = (-(-np.arange(self.part_count + 1) * length // self.part_count)).tolist()
        return {f"part {n + 1} of {self.part_count}": (edges[n], edges[n + 1] - 1) for n in range(self.part_count)}


def own_days(bounds: Any, years: Any, steps: int) -> Any:
    """`Calendar.days` for seasons with those (..., 2) `Layout.bounds`, and 0 after each one's end. NumPy or JAX."""
    first, last = bounds[..., :1], bounds[..., 1:]
    slot = first + np.arange(steps)
    year = years[..., None] - (first + last) // 366 + slot // 366
    return 1.0 * ((slot <= first + last) & ((slot % 366 != _LEAP_DAY) | is_leap(year)))


def _numbered(pieces: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.diff(pieces) != 0)])
