"""Finding the table among a sheet's or a text file's rows: below any titles, and above any footer."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._common.errors import InputError, count
from .headers import MOST_HEADER_ROWS, joined_header
from .period_headers import day_headings
from .table import Table, tidy

_BATCH = 50_000
_SHORT_MONTH = 3  # days fewer than a long one
_MONTH = re.compile(r"(?i)^(month|mon?|mm|m[eê]s|mois|monat)$")
Row = tuple[int, Sequence[Any]]  # its number, and its cells


def from_rows(rows: Iterator[Row], name: str, delimiter: str | None, notes: list[str]) -> Table:
    filled: Iterator[Row] = ((number, row) for number, row in rows if any(cell != "" and tidy(cell) for cell in row))
    if not (first := list(itertools.islice(filled, MOST_HEADER_ROWS))):
        raise InputError(f"{name} is empty. Give a table with a header row.")
    header, taken = joined_header([row for _, row in first])
    start, filled = first[taken - 1][0], itertools.chain(first[taken:], filled)
    width = max(position for position, cell in enumerate(header, 1) if tidy(cell))
    filled = _above_the_footer(filled, start, width, name, notes)
    # A short month's row may end early. Its cells are counted when its days become rows.
    is_by_month = width - 1 in day_headings(header) and any(map(_MONTH.search, map(tidy, header)))
    least = width - _SHORT_MONTH * is_by_month
    numbers: list[int] = []
    parts = [pd.DataFrame(columns=range(width), dtype="str" if delimiter else object)]
    while batch := list(itertools.islice(filled, _BATCH)):
        for number, row in batch:
            # Cells beyond the header of a text file mean that a stray delimiter has shifted the row.
            if delimiter and (len(row) < least or any(map(tidy, row[len(header) :]))):
                raise InputError(
                    f"{name}, row {number}: it has {len(row)} cells where the header has {width}. "
                    f"Mend or remove that row, and put quotes around any cell that holds {delimiter!r}."
                )
        numbers.extend(number for number, _ in batch)
        cells = [row[:width] if len(row) >= width else [*row, *[None] * (width - len(row))] for _, row in batch]
        parts.append(pd.DataFrame(cells, dtype=parts[0].dtypes[0]))
    frame = pd.concat(parts, ignore_index=True)
    columns = [frame[position] for position in range(width)]
    return Table(name, list(map(tidy, header[:width])), columns, np.array(numbers), delimiter)


def _above_the_footer(rows: Iterator[Row], previous: int, width: int, name: str, notes: list[str]) -> Iterator[Row]:
    """A footer is words at the very end: alone on their rows, or on short rows below an empty one."""
    remarks: list[Row] = []
    for number, row in rows:
        is_in_a_list = width == 1 and number == previous + 1 and not remarks and ":" not in _first(row)
        alone = len(row) - row.count("") == 1 and not is_in_a_list
        apart = len(row) < width and (number > previous + 1 or bool(remarks))
        apart = apart and (":" in row[0] or not any(map(_is_number, row[1:])))
        # A legend may follow the first remark, with a sign and its meaning on each row.
        is_legend = remarks and len(row) - row.count("") <= 2 < width and not any(map(_is_number, row[1:]))
        if is_legend or ((alone or apart) and re.search(r"[^\W\d]\S* +\S|:", _first(row))):
            remarks.append((number, row))
        else:
            yield from (*remarks, (number, row))
            remarks = []
        previous = number
    if remarks:
        number, words = remarks[0][0], _first(remarks[0][1])[:40]
        notes.append(f"{name}: left out a footer of {count(len(remarks), 'row')} (row {number}: {words!r}).")


def _is_number(cell: Any) -> bool:
    return bool(re.fullmatch(r"[\d.,% +-]+", str(cell)))


def _first(row: Sequence[Any]) -> str:
    return next(filter(None, map(tidy, row)))
