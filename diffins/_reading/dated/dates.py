"""The date of each row of a weather table, and the time that it covers: from an hour to a year.

A value may reach back beyond its own row, as where a gauge goes unread over a weekend.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._common.errors import count
from ..._settings import Data
from ..layout import Layout
from ..quantities import extreme_in
from ..table.features import DAYS_COVERED, MULTIDAY_RAIN
from ..table.numbers import read_numbers
from ..table.opening import HOURS
from ..table.periods import EVES_OF_MONTHS, PLACE_IN_YEAR, are_eves_of_months, iso_dates, may_be_next_midnight
from ..table.table import Labels, Table, column_labels, header_key

_COMPACT = {
    r"\d{4}-\d\d-\d\d": "%Y-%m-%d",
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?": "ISO8601",
    r"\d{8}": "%Y%m%d",
    r"\d{10}": "%Y%m%d%H",
    r"\d{12}": "%Y%m%d%H%M",
    r"\d{4}-\d\d?": "%Y-%m",
    r"\d{4}/\d\d?": "%Y/%m",
    r"\d{6}": "%Y%m",
    r"\d{7}": "%Y%j",
    r"\d{4}": "%Y",
}
_COUNTS = {
    "dekad": r"d[eé][ck][aáe]?[dn]|^dek|(10|ten).?da",
    "other": r"week|pentad|semana|fortnight|composite|hour",
    "day": r"doy|day|jul|^d[dy]?$|d[ií]a|jour|tag",
    "month": r"month|^m[mo]?$|m[eê]s|mois|monat",
}
_A_JUMP = np.timedelta64(20, "D")  # from one row to the next
_CLEARLY_CLOSER = 0.7  # between the numbers of jumps under two readings of the dates


def read_dates(
    table: Table, headers: Sequence[str], day_first: bool | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct times, and those times."""
    if headers[1:] and HOURS.match(headers[-1]):
        return _with_hours(table, headers[-1], *read_dates(table, headers[:-1], day_first, notes))
    if len(headers) > 3:
        raise table.error(f"{headers[-1]!r} is not named as an hour. Rename it so, or take it out of data.date.")
    codes, dates = _one_column(table, headers[0], day_first, notes) if len(headers) == 1 else _parts(table, headers)
    remedy = "That is not a date. Write dates as 2001-09-30, or give 'data.date=[year,month,day]'."
    table.refuse(np.append(pd.isna(dates), True)[codes], headers[-1], remedy)
    table.refuse(np.full(len(codes), are_eves_of_months(dates)), headers[-1], EVES_OF_MONTHS)
    return codes, dates.to_numpy().astype("datetime64[m]")


def check_clock(table: Table, header: str, times: np.ndarray, is_training: bool, notes: list[str]) -> None:
    """Tell of whole days that are stamped late in the day. In UTC, training does not guess which day is meant."""
    if table.is_from_grid or not (is_late := may_be_next_midnight(pd.DatetimeIndex(times))).any():
        return
    first = str(table[header].iloc[0])
    doubt = f"{header!r} has times such as {times[is_late][0]}, which may be the next day's midnight in local time."
    if is_training and is_late.all() and re.search(r"(Z|UTC|GMT|[+-]00:?00)$", first):
        raise table.error(f"{doubt} Write the local date that each row stands for, with no time of day.")
    notes.append(f"{table.name}: {doubt} Each row counts for the date that is written.")


def _one_column(
    table: Table, header: str, day_first: bool | None, notes: list[str]
) -> tuple[np.ndarray, pd.DatetimeIndex]:
    if pd.api.types.is_datetime64_any_dtype(cells := table[header]):
        codes, dates = pd.factorize(cells)
        return codes.astype(np.int32), pd.DatetimeIndex(dates).tz_localize(None)
    labels = column_labels(table, header)
    table.refuse(labels.codes < 0, header, "Every row needs its date: fill the cell in, or remove the row.")
    for pattern, layout in _COMPACT.items():
        if np.mean([bool(re.fullmatch(pattern, name)) for name in labels.names]) > 0.99:
            return labels.codes, pd.to_datetime(labels.names, format=layout, errors="coerce")
    if all(re.fullmatch(r"[^\W\d]{3,9}[- ]\d{4}", name) for name in labels.names):  # as in Jun 2001
        return labels.codes, pd.to_datetime(labels.names, format="mixed", errors="coerce")
    if all(re.fullmatch(r"\d{5}", name) for name in labels.names):
        remedy = "It may be a spreadsheet's day number. Format the column as dates, and save it again."
        table.refuse(labels.codes >= 0, header, remedy)
    dates = pd.to_datetime(iso_dates(table, header, labels, day_first), format="ISO8601")
    return labels.codes, _unswapped(table, header, labels, dates, notes)


def _unswapped(
    table: Table, header: str, labels: Labels, dates: pd.DatetimeIndex, notes: list[str]
) -> pd.DatetimeIndex:
    """A spreadsheet of the other convention makes dates of days 1 to 12, with day and month swapped, and leaves the
    rest as text. The order of the rows shows whether that has happened."""
    is_converted = np.array([bool(re.match(r"\d{4}-", name)) for name in labels.names])
    if is_converted.all() or not is_converted.any() or ((dates.day <= 12) != is_converted).any():
        return dates
    month, day = np.where(is_converted, (dates.day, dates.month), (dates.month, dates.day))
    swapped = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"year": dates.year, "month": month, "day": day})))
    steps = (np.abs(np.diff(each.to_numpy()[labels.codes])) for each in (dates, swapped))
    as_given, as_swapped = (np.mean(own > _A_JUMP) for own in steps)
    if swapped.equals(dates) or as_given < _CLEARLY_CLOSER * as_swapped:
        return dates
    fault = "mixes date cells, all with a day up to 12, and dates as text, so a spreadsheet"
    if as_swapped >= _CLEARLY_CLOSER * as_given:
        remedy = f"The column {fault} may have swapped day and month. Give the file as it was before it was opened."
        table.refuse((swapped != dates)[labels.codes], header, remedy)
    notes.append(f"{table.name}: {header!r} {fault} has swapped their day and month. They are swapped back.")
    return swapped


def _parts(table: Table, headers: Sequence[str]) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """A year with its month, dekad or day; or a year and a month with its dekad or day."""
    numbers = []
    for header in headers:
        labels = column_labels(table, header)
        numbers.append(labels.spread(map(_part_number, labels.names), 0))
        table.refuse(numbers[-1] == 0, header, "data.date takes a year, a month and a day, each a whole number from 1.")
    table.refuse(numbers[0] < 1000, headers[0], "data.date starts with the year, which needs four digits.")
    codes, packed = pd.factorize(np.ravel_multi_index(numbers, [10_000] * len(numbers)))
    year, *rest = np.unravel_index(packed, [10_000] * len(numbers))
    counted = _what_is_counted(table, headers, rest[-1])
    if counted == "dekad":
        months, dekad = (rest[0], rest[1] - 1) if rest[1:] else np.divmod(rest[0] + 2, 3)
        rest = [months, np.where(dekad < 3, 10 * dekad + 1, 0)]
    elif counted == "day" and len(rest) == 1:
        dates = pd.to_datetime(year.astype(str), format="%Y") + pd.to_timedelta(rest[0] - 1, "D")
        return codes, dates.where(dates.year == year)
    parts = pd.DataFrame({"year": year, "month": rest[0], "day": rest[1] if rest[1:] else 1})
    return codes, pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))


def _part_number(text: str) -> int:
    plain = re.sub(r"\.0+$", "", text)
    return int(plain) if plain.isdecimal() and len(plain) < 5 else PLACE_IN_YEAR.get(plain.casefold(), 0)


def _what_is_counted(table: Table, headers: Sequence[str], numbers: np.ndarray) -> str:
    """Tell what the numbers count, by the last column: months, dekads or days.

    A number alone does not tell a week from a day in winter.
    """
    named = next((kind for kind, words in _COUNTS.items() if re.search(words, headers[-1].casefold())), None)
    is_in_month = len(headers) == 3
    if named == "other" or (not named and (numbers.max() <= 6 if is_in_month else 12 < numbers.max() <= 73)):
        raise table.error(
            f"{headers[-1]!r} runs to {numbers.max()}, and is not named as a month, a dekad or a day. If it counts one "
            "of those, rename it so. Else give each row's first day as a date, as in 2001-09-30."
        )
    return named or ("day" if is_in_month or numbers.max() > 12 else "month")


def _with_hours(table: Table, header: str, codes: np.ndarray, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the hours from a column such as 7, 07:00 or 0700 UTC. Hours from 1 to 24 are named for their ends."""
    labels = column_labels(table, header)
    found = [re.fullmatch(r"(?:(\d\d?)(?::(\d\d)(?::00)?)?|(\d\d?)(\d\d))(?: ?UTC)?", name) for name in labels.names]
    minutes = np.array([*(60 * int(x[1] or x[3]) + int(x[2] or x[4] or 0) if x else -1 for x in found), -1])
    table.refuse(~np.isin(minutes, range(1441))[labels.codes], header, "That is no time of day. Write it as 07:00.")
    minutes -= minutes[:-1].min() * (minutes.max() == 1440)
    times, codes = np.unique(dates[codes] + minutes[labels.codes].astype("timedelta64[m]"), return_inverse=True)
    return codes, times


DAY = np.timedelta64(1, "D")
# The days of a month on which rows of these steps start. Any other step is a number of days, as in "8 days".
STARTS_IN_MONTH = {"month": (1,), "half month": (1, 16), "dekad": (1, 11, 21), "pentad": (1, 6, 11, 16, 21, 26)}
# A week or a composite lasts until the next begins, unless that takes longer than this beyond its usual length. So
# the last one of a year may be short or long, as MODIS starts again each New Year.
MOST_EXTRA_DAYS = 2
_GAPS = {"day": (1,), "dekad": (10, 11), "month": (28, 29, 30, 31)}
_ADJECTIVES = {"day": "daily", "dekad": "ten-daily", "month": "monthly", "half month": "half-monthly", "year": "yearly"}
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
    if (dates == dates.astype("datetime64[Y]")).all():
        return "year", 1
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
    """Each row's first day, and its length in days.

    A row's rain is the total for that time, and any other variable is its mean.
    """
    if step == "year":
        year = dates.astype("datetime64[Y]")
        return year.astype(dates.dtype), ((year + 1).astype(dates.dtype) - year.astype(dates.dtype)) // DAY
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
        is_wrong = (days < 0) | (days > _MOST_DAYS) | (days % 1 > 0)
        table.refuse(is_wrong, header, "That is no number of days. Correct it.")
    return {header: days.astype(int) for header, days in found.items()}


def variable_of(header: str, layout: Layout) -> str | None:
    """The one that a column of days is about."""
    return {"highest": layout.tmax, "lowest": layout.tmin, None: layout.rain}[extreme_in(header)]


def with_multiday_rain(table: Table, rain: np.ndarray, data: Data) -> np.ndarray:
    """GHCN-Daily leaves the day's rain blank, and has the total in a column of its own."""
    if not (table.has(MULTIDAY_RAIN) and table.has("dapr")):
        return rain
    totals = read_numbers(table, [table.find(MULTIDAY_RAIN)], data, [], refuse_codes=False)[:, 0]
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
