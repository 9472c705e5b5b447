"""Finding the header among a file's first rows, and joining one that takes several."""

import itertools
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from .period_headers import day_headings, names_periods, year_heading
from .table import header_key, tidy

HEADER_WITHIN = 60  # rows of titles and remarks that may stand above the header
MOST_HEADER_ROWS = 4
_MOST_CELLS, _CELLS_TO_JUDGE = 50_000, 100
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-\d.,/]*([ T]\d\d?:.*)?")


class HeaderFit(NamedTuple):
    """How well a row serves as the header."""

    names: int  # of those that are wanted
    heads_the_numbers: bool
    cells: int


def header_row(rows: Iterable[Sequence[Any]], wanted: set[str]) -> tuple[HeaderFit, int]:
    """The best row's fit, and its position."""
    first = list(itertools.islice(rows, HEADER_WITHIN))
    fits, above, is_wide = [(HeaderFit(0, False, 0), 0)], set[str](), False
    for number, row in enumerate(first):
        own = {header_key(cell) for cell in row[:_MOST_CELLS]} - {""}
        names = own | {part for name in own if "\\" in name for part in re.split(r"[,\\]", name)}
        has_periods = len(own) < _MOST_CELLS / 2 and (names_periods(row) or bool(day_headings(row)))
        # Where the ids' headings are merged downward, the row of years has none of its own.
        goes_on = has_periods and len(above) > 1 and not tidy(row[0])
        names |= above if goes_on else set()
        found = sum(want in names or any(fnmatchcase(name, want) for name in names) for want in wanted)
        fits.append((HeaderFit(found + has_periods, False, len(own)), number - goes_on))
        above, is_wide = own, is_wide or has_periods
        if found == len(wanted) > 1:  # no later row can do better
            return max(fits, key=lambda each: each[0])
    if not is_wide and (start := _above_the_numbers(first)) is not None:
        # Details of the site may stand above the table, and have some of the names. They do not fit its rows.
        is_apart = start > 0 and not _filled(first[start - 1])
        width, fit = len(_filled(first[start])), fits[start + 1][0]
        alike = [(own, n) for own, n in fits[1:] if n > start or (len(_filled(first[n])) == width and not is_apart)]
        fits = [*alike, (fit._replace(heads_the_numbers=True), start)]
    return max(fits, key=lambda each: each[0])


def _above_the_numbers(rows: list[Sequence[Any]]) -> int | None:
    """The row of distinct words that has a heading for each column of the longest run of rows with numbers."""
    cells, runs, start = list(map(_filled, rows)), dict[int, int](), None
    for number, row in enumerate(cells):
        # Split at its decimal commas, a row has numbers too, but still holds its true delimiter.
        is_split = not any(re.search("[\t;|]", str(cell)) for cell in rows[number][:_CELLS_TO_JUDGE])
        if is_split and any(map(_NUMBER_OR_DATE.fullmatch, row)):
            start = start if start is not None and len(row) <= len(cells[start]) else None
            if start is not None:
                runs[start] = runs.get(start, 0) + 1
        elif is_split and number + 1 < len(cells) and _heads(row, cells[number + 1]):
            start = number
    best = max(runs, key=lambda number: runs[number], default=None)
    return best if best is not None and runs[best] > sum(map(bool, cells[best + 1 :])) / 2 else None


def _heads(row: list[str], below: list[str]) -> bool:
    """Only the first column, which may count the rows, can have cells and no heading."""
    headings = list(filter(None, row))
    is_whole = all(heading or not cell for heading, cell in zip(row[1:], below[1:], strict=False))
    return len(set(headings)) == len(headings) > 1 and is_whole


def _filled(row: Sequence[Any]) -> list[str]:
    """Up to its last cell that holds anything."""
    cells = list(map(tidy, row[:_CELLS_TO_JUDGE]))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def joined_header(rows: Sequence[Sequence[Any]]) -> tuple[Sequence[Any], int]:
    """The header, and how many of these rows it takes. IBGE has a row of years, and rows for what they hold."""

    def goes_on(row: Sequence[Any]) -> bool:
        has_numbers = any(re.fullmatch(r"[-\d.,]*\d", tidy(cell)) for cell in row)
        return tidy(row[0]) in ("", tidy(rows[0][0])) and (names_periods(row) or not has_numbers)

    stacked = [rows[0], *itertools.takewhile(goes_on, rows[1:])]
    width = max(map(len, stacked))
    texts = [[*map(tidy, row), *[""] * (width - len(row))] for row in stacked]
    years = next(filter(names_periods, texts), None) if len(texts) > 1 else None
    start = next((position for position, cell in enumerate(years or []) if year_heading(cell)), None)
    if start is None:
        return rows[0], 1
    ids = [next(filter(None, cells), "") for cells in zip(*(row[:start] for row in texts), strict=True)]
    end = max(position for row in texts for position, cell in enumerate(row, 1) if cell)
    for row, position in itertools.product(texts, range(start + 1, end)):
        row[position] = row[position] or row[position - 1]  # a merged cell
    telling = [row[start:end] for row in texts if len(set(row[start:end])) > 1]
    return [*ids, *(" ".join(cells) for cells in zip(*telling, strict=True))], len(stacked)
