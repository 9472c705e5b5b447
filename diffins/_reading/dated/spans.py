"""The time that each row of a weather table covers: an hour, a day, a week, a composite's 16 days or a month.

A value may reach back beyond its own row, as where a gauge goes unread over a weekend.
"""

import re

import numpy as np

from ..._common.errors import count
from ..._settings import Data
from ..layout import Layout
from ..table.features import DAYS_COVERED, MULTIDAY_RAIN
from ..table.numbers import read_numbers
from ..table.table import Table, header_key

DAY = np.timedelta64(1, "D")
# The days of a month on which rows of these steps start. Any other step is a number of days, as in "8 days".
STARTS_IN_MONTH = {"month": (1,), "half month": (1, 16), "dekad": (1, 11, 21), "pentad": (1, 6, 11, 16, 21, 26)}
# A week or a composite lasts until the next begins, unless that takes longer than this beyond its usual length. So
# the last one of a year may be short or long.
MOST_EXTRA_DAYS = 2
_GAPS = {"day": (1,), "dekad": (10, 11), "month": (28, 29, 30, 31)}
_ADJECTIVES = {"day": "daily", "dekad": "ten-daily", "month": "monthly", "half month": "half-monthly"}
_NAMES_THE_END = re.compile(r"(?i)(?<![a-z])(end|ending|ended|until)(?![a-z])|enddate")


def in_words(step: str) -> str:
    return _ADJECTIVES.get(step, "by pentad" if step == "pentad" else f"{step} long")


def spacing_of(table: Table, place: np.ndarray, times: np.ndarray, expected: str | None) -> tuple[str, int]:
    """The rows' step, and how many of them a day has, by the usual gap at the place that has most."""
    own = np.unique(times[place == np.bincount(place).argmax()])
    dates = np.unique(own.astype("datetime64[D]"))
    if len(own) > 1.5 * len(dates):
        gaps, counts = np.unique(np.diff(own), return_counts=True)
        if DAY % (gap := gaps[counts.argmax()]):
            raise table.error(f"its rows mostly lie {gap} apart, which does not divide a day. Give hours or days.")
        return "day", int(DAY // gap)
    if len(dates) < 2:
        if expected:
            return expected, 1
        raise table.error("it has only one date for each place. Check data.date, and the column of ids.")
    counts = np.bincount(np.diff(dates).astype(int))
    usual = int(counts.argmax())
    if step := next((step for step, gaps in _GAPS.items() if usual in gaps), None):
        return step, 1
    if expected != f"{usual} days" and (step := _part_of_months(dates, usual)):
        return step, 1
    if usual > max(_GAPS["month"]) or 2 * counts[usual] < counts.sum():
        fault = f"mostly lie {usual} days apart" if usual > max(_GAPS["month"]) else "lie at no regular step"
        raise table.error(f"its rows {fault}, but data.date takes steps from minutes to a month. Resample it to one.")
    return f"{usual} days", 1


def _part_of_months(dates: np.ndarray, usual_gap: int) -> str | None:
    """Name the part of a month that each row covers, where all dates are the first days of pentads or half months, or
    all are their last.
    """
    step = {5: "pentad", 14: "half month", 15: "half month", 16: "half month"}.get(usual_gap)
    days = (each - each.astype("datetime64[M]") + DAY for each in (dates, dates + DAY))
    return step if step and any(np.isin(each // DAY, STARTS_IN_MONTH[step]).all() for each in days) else None


def names_the_end(header: str) -> bool:
    return bool(_NAMES_THE_END.search(header))


def spans(step: str, place: np.ndarray, dates: np.ndarray, are_last_days: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first day, and its length in days."""
    if step in STARTS_IN_MONTH:  # a row belongs to the part that its date lies in
        month = dates.astype("datetime64[M]")
        first, following = month.astype(dates.dtype), (month + 1).astype(dates.dtype)
        edges = np.array([*STARTS_IN_MONTH[step], 32]) - 1
        part = np.searchsorted(edges, (dates - first) // DAY, side="right")
        start = first + edges[part - 1] * DAY
        return start, (np.minimum(first + edges[part] * DAY, following) - start) // DAY
    usual, way = int(step.split()[0]), -1 if are_last_days else 1
    key = place.astype(np.int64) * 2**32 + way * dates.astype(np.int64)
    in_order = np.append(np.unique(key), key.max() + 2**31)
    gap = in_order[np.searchsorted(in_order, key, side="right")] - key
    length = np.where(gap <= min(usual + MOST_EXTRA_DAYS, 2 * usual - 1), gap, usual)
    return dates - are_last_days * (length - 1) * DAY, length


def each_day(length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give, for every day that some row covers, that row, and how many of the row's days come before it."""
    row = np.repeat(np.arange(len(length)), length)
    return row, np.arange(len(row)) - np.searchsorted(row, row)


_MOST_DAYS = 366


def days_covered(table: Table, data: Data) -> dict[str, np.ndarray]:
    """Give, for each column that says so, how many days each row's value covers."""
    headers = [header for header in table.headers if DAYS_COVERED.search(header_key(header))]
    found = dict(zip(headers, np.nan_to_num(read_numbers(table, headers, data, []).T, nan=1.0), strict=True))
    for header, days in found.items():
        table.refuse(
            (days < 0) | (days > _MOST_DAYS) | (days % 1 > 0), header, "That is no number of days. Correct it."
        )
    return {header: days.astype(int) for header, days in found.items()}


def variable_of(header: str, layout: Layout) -> str | None:
    """The one that a column of days is about."""
    key = header_key(header)
    return layout.tmax if "max" in key else layout.tmin if "min" in key else layout.rain


def with_multiday_rain(table: Table, rain: np.ndarray, data: Data) -> np.ndarray:
    """GHCN-Daily leaves the day's rain blank, and has the total in a column of its own."""
    if not (table.has(MULTIDAY_RAIN) and table.has("dapr")):
        return rain
    totals = read_numbers(table, [table.find(MULTIDAY_RAIN, None)], data, [], refuse_codes=False)[:, 0]
    return np.where(np.isnan(totals), rain, totals)


def spread_evenly(
    table: Table, rain: np.ndarray, days: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give, for each day that a total covers, the total's row, how many days before that row it lies, and its rain."""
    rows = np.flatnonzero((days > 1) & ~np.isnan(rain))
    if len(rows):
        notes.append(
            f"{table.name}: the rain on {count(len(rows), 'row')} is the total of several days (first: "
            f"{table.place(int(rows[0]))}). Each is spread evenly over its days."
        )
    each, earlier = each_day(days[rows])
    return rows[each], earlier, (rain[rows] / days[rows])[each]


def refuse_running_totals(
    table: Table, header: str, rain: np.ndarray, cell: np.ndarray, rows_a_day: int, data: Data
) -> None:
    """Each hour's own amounts fall about as often as they rise, and at any time of day."""
    order = np.argsort(cell)
    change = np.where(np.diff(cell[order]) == 1, np.diff(rain[order]), 0)
    falls = np.bincount(cell[order][1:][change < -1e-6] % rows_a_day, minlength=rows_a_day)
    runs_on = rows_a_day > 2 and falls.max() >= 0.9 * falls.sum() and np.sum(change > 0) > 1.5 * falls.sum() + 10
    if runs_on and data.accumulated != ():
        raise table.error(
            f"{header!r} falls at only one time of day, if ever, like a running total. Give each row its own amount, "
            "or if it has that already, add 'data.accumulated=[]'."
        )
