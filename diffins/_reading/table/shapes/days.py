"""Daily weather with a row for each month and a column for each day, or the other way round."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._common.errors import count
from ...calendar import is_leap
from ..labels import column_labels
from ..period_headers import day_headings, month_headings, month_number
from ..request import Request
from ..table import Table
from .wide import melted

DAY = "day"
_LENGTHS = np.array([31, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])  # by month, with 0 for none


def with_days_as_rows(table: Table, request: Request, notes: list[str]) -> Table:
    times, lacking = request.times_in(table), request.lacking_times(table)
    if not request.is_dated or not (request.lacking_values(table) if request.values else lacking):
        return table
    if len(times) == 3 and times[1] in lacking and times[2] not in lacking:
        headings, name = month_headings(table.headers), times[1]
    else:
        headings, name = day_headings(table.headers), times[-1] if len(times) > 1 else DAY
    if not headings or (table.has(name) and len(times) != 2):
        return table
    of_a_year = any(heading.period == "365" for heading in headings.values())
    if table.has(name) or not (len(times) == (2 if of_a_year else 3) or _holds_months(table, times)):
        raise table.error(
            f"it has a column for each day, from {table.headers[min(headings)]!r} on. Name its year"
            + (", with 'data.date=[year,day]'." if of_a_year else " and its month, with 'data.date=[year,month,day]'.")
        )
    return replace(melted(table, headings, name, notes), may_have_unreal_days=True)


def _holds_months(table: Table, times: Sequence[str]) -> bool:
    if len(times) != 1 or not table.has(times[0]):
        return False
    return all(map(_year_and_month, column_labels(table, table.find(times[0], None)).names))


def _year_and_month(text: str) -> int:
    """As 200106, from that, 2001-06, Jun 2001, or the month's first day in any order. Anything else is 0."""
    if not (year := re.search(r"(?<!\d)(1[89]|20)\d\d", text)):
        return 0
    words = re.findall(r"\d\d?|[^\W\d]+", text.replace(year[0], " ", 1))
    *first, month = sorted(map(month_number, words)) or [0]
    return 100 * int(year[0]) + month if month and first in ([], [1]) else 0


def without_unreal_days(table: Table, request: Request, notes: list[str]) -> Table:
    """Whatever stands under 31 June is no reading. Any other fault in a date is left to the reader of dates."""
    if not table.may_have_unreal_days or request.lacking_times(table):
        return table
    times = [table.find(name, None) for name in request.times_in(table)]
    day = _numbers(table, times[-1] if len(times) > 1 else DAY, _whole_number)
    if len(times) == 1:
        year, month = np.divmod(_numbers(table, times[0], _year_and_month), 100)
        table = table.with_column(times[0], pd.Series(10_000 * year + 100 * month + day))
        table = table.only([header for header in table.headers if header != DAY])
    else:
        year, month = _numbers(table, times[0], _whole_number), _numbers(table, times[1], month_number)
    if len(times) == 2:
        is_unreal = day > 365 + is_leap(year)
    else:
        is_unreal = (day > _LENGTHS[month] + (is_leap(year) & (month == 2))) & (day <= 31)
    if table.delimiter:  # a row of text may stop short of those days, but of no other
        is_cut = np.any([table.at(n).isna() for n in range(len(table.headers))], axis=0) & ~is_unreal
        if is_cut.any():
            raise table.error("it has fewer cells than its month has days. Give each day one.", int(is_cut.argmax()))
    if left_out := int(is_unreal.sum()):
        notes.append(f"{table.name}: left out days that do not exist, such as 31 June ({count(left_out, 'cell')}).")
    return table.take(~is_unreal)


def _numbers(table: Table, header: str, number_of: Callable[[str], int]) -> np.ndarray:
    labels = column_labels(table, header)
    return np.array([*map(number_of, labels.names), 0])[labels.codes]


def _whole_number(text: str) -> int:
    return int(found[1]) if (found := re.fullmatch(r"(\d{1,4})(\.0+)?", text)) else 0
