"""Values that reach back beyond their own row, as where a gauge goes unread over a weekend."""

import numpy as np

from ..._common.errors import count
from ..._settings import Data
from ..layout import Layout
from ..table.numbers import read_numbers
from ..table.quality import DAYS_COVERED, MULTIDAY_RAIN
from ..table.table import Table, header_key
from .spans import each_day

_MOST_DAYS = 366


def days_covered(table: Table, data: Data) -> dict[str, np.ndarray]:
    """For each column that says so, how many days each row's value covers."""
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
    """For each day that a total covers: the total's row, how many days before that row it lies, and its rain."""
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
