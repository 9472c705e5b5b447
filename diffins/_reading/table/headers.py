"""Finding the header among a file's first rows, and joining one that takes several."""

import itertools
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from .period_headers import day_headings, names_periods, year_heading
from .table import header_key, tidy

HEADER_WITHIN = 60  # rows of titles and remarks that may stand above the header
MOST_HEADER_ROWS = 4
_MOST_CELLS = 50_000


def header_row(rows: Iterable[Sequence[Any]], wanted: set[str]) -> tuple[tuple[int, int], int]:
    """How well the best row fits as a header (names found, then cells filled), and its position."""
    best, position, above = (0, 0), 0, set[str]()
    for number, row in enumerate(itertools.islice(rows, HEADER_WITHIN)):
        own = {header_key(cell) for cell in row[:_MOST_CELLS]} - {""}
        names = own | {part for name in own if "\\" in name for part in re.split(r"[,\\]", name)}
        has_periods = len(own) < _MOST_CELLS / 2 and (names_periods(row) or bool(day_headings(row)))
        # Where the ids' headings are merged downward, the row of years has none of its own.
        goes_on = has_periods and len(above) > 1 and not tidy(row[0])
        names |= above if goes_on else set()
        found = sum(want in names or any(fnmatchcase(name, want) for name in names) for want in wanted)
        if (fit := (found + has_periods, len(own))) > best:
            best, position = fit, number - goes_on
        above = own
        if found == len(wanted) > 1:  # no later row can do better
            break
    return best, position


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
