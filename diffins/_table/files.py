"""Opening a file as a `Table`: its format, its delimiter or sheet, and its header row."""

import csv
import gzip
import io
import itertools
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import python_calamine

from .._errors import InputError, listing
from .._settings import Reading
from .decoding import decode
from .table import Table, header_key, tidy

Source: TypeAlias = pd.DataFrame | str | os.PathLike

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 60  # rows of titles and remarks that may stand above the header
_BATCH = 50_000


def open_table(source: Source, expected: Sequence[str], data: Reading, notes: list[str]) -> Table:
    """Read `source`. The header is the row that holds most of the `expected` column names."""
    wanted = {header_key(name) for name in expected}
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, "the DataFrame", first_row=0)
    else:
        table = _from_file(Path(source), wanted, data, notes)
    if not len(table.row_numbers):
        raise table.error("there are no rows below the header. Check that this is the right table.")
    return table


def _from_file(path: Path, wanted: set[str], data: Reading, notes: list[str]) -> Table:
    name = str(path)
    try:
        raw = b"PAR1" if path.is_dir() and any(path.rglob("*.parquet")) else path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        if raw.startswith(b"PAR1"):
            frame = pd.read_parquet(path if path.is_dir() else pa.BufferReader(raw))
            return _from_frame(frame, name, first_row=1)
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _from_workbook(raw, name, wanted, data.sheet)
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except (OSError, EOFError, zlib.error, pa.ArrowException, python_calamine.CalamineError) as error:
        raise InputError(f"{name} cannot be read ({error}). Give a whole CSV, TSV, Parquet or Excel file.") from None
    return _from_text(decode(raw, name, data.encoding, notes), name, wanted)


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    table = Table(name, list(map(tidy, frame.columns)), columns, np.arange(len(frame)) + first_row)
    filled = frame.notna().any(axis=1).to_numpy()
    return table if filled.all() else table.take(filled)


def _header_row(rows: Iterable[Sequence[Any]], wanted: set[str]) -> tuple[tuple[int, int], int]:
    """How well the best row fits as a header (names found, then cells filled), and its position."""
    best, position = (0, 0), 0
    for number, row in enumerate(itertools.islice(rows, _HEADER_WITHIN)):
        names = {header_key(cell) for cell in row} - {""}
        fit = (len(names & wanted), len(names))
        if fit > best:
            best, position = fit, number
    return best, position


def _from_workbook(raw: bytes, name: str, wanted: set[str], sheet: str | None) -> Table:
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"{name} has no sheet {sheet!r}. Set data.sheet to {listing(book.sheet_names)}.")
    titles = book.sheet_names if sheet is None else [sheet]
    sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    headers = {title: _header_row(rows, wanted) for title, rows in sheets.items()}
    title = max(headers, key=lambda title: headers[title][0])
    (found, _), position = headers[title]
    rivals = [other for other, ((hits, _), _) in headers.items() if hits == found]
    if found and len(rivals) > 1:
        raise InputError(f"{name}: sheets {listing(rivals)} all hold the columns. Pick one with data.sheet.")
    numbered = itertools.islice(enumerate(sheets[title], 1), position, None)
    return _from_rows(numbered, f"{name}, sheet {title!r}", delimiter=None)


def _from_text(text: str, name: str, wanted: set[str]) -> Table:
    def fit(delimiter: str) -> tuple[tuple[int, int], int]:
        lines = itertools.islice(io.StringIO(text[:1_000_000], newline=""), _HEADER_WITHIN)
        return _header_row((_split(line, delimiter) for line in lines), wanted)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    delimiter = max(fits, key=lambda delimiter: fits[delimiter][0])
    return _from_rows(_records(text, name, delimiter, skip=fits[delimiter][1]), name, delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _records(text: str, name: str, delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    lines = itertools.islice(io.StringIO(text.rstrip("\x1a"), newline=""), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = skip + 1
    try:
        for cells in reader:
            yield start, cells
            start = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {start}: the quotes do not pair up ({error}). Mend that row.") from None


def _from_rows(rows: Iterator[tuple[int, Sequence[Any]]], name: str, delimiter: str | None) -> Table:
    filled = ((number, row) for number, row in rows if any(cell != "" and tidy(cell) for cell in row))
    _, header = next(filled, (0, []))
    if not header:
        raise InputError(f"{name} is empty. Give a table with a header row.")
    width = max(position for position, cell in enumerate(header, 1) if tidy(cell))
    numbers: list[int] = []
    parts = [pd.DataFrame(columns=range(width), dtype="str" if delimiter else object)]
    while batch := list(itertools.islice(filled, _BATCH)):
        for number, row in batch:
            # Cells beyond the header of a text file mean that a stray delimiter has shifted the row.
            if delimiter and (len(row) < width or any(map(tidy, row[len(header) :]))):
                raise InputError(
                    f"{name}, row {number}: it has {len(row)} cells where the header has {width}. "
                    f"Mend or remove that row, and put quotes around any cell that holds {delimiter!r}."
                )
        numbers.extend(number for number, _ in batch)
        parts.append(pd.DataFrame([row[:width] for _, row in batch], dtype=parts[0].dtypes[0]))
    frame = pd.concat(parts, ignore_index=True)
    columns = [frame[position] for position in range(width)]
    return Table(name, list(map(tidy, header[:width])), columns, np.array(numbers), delimiter)
