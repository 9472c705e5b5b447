"""Opening a file as a `Table`: its format, and its delimiter or sheet."""

import csv
import gzip
import io
import itertools
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import python_calamine

from ..._common.errors import InputError, listing
from ..._settings import Reading
from .decoding import decode
from .layout import HEADER_WITHIN, from_rows, header_row
from .parquet import partitioned, stored_columns
from .table import Table, header_key, tidy

Source: TypeAlias = pd.DataFrame | str | os.PathLike

_DELIMITERS = ",;\t|"
_PADDED = "0{2,}"  # the number format that shows 1001 as 01001


def source_name(table: Source | None) -> str:
    return "synthetic" if table is None else Path(table).name if isinstance(table, str | os.PathLike) else "DataFrame"


def open_table(source: Source, expected: Sequence[str], data: Reading, notes: list[str]) -> Table:
    """Read `source`. The header is the row that holds most of the `expected` names or globs."""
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
        if path.is_file() and _starts_with(path, b"PAR1") and (columns := stored_columns(path)):
            numbers = np.arange(1, columns[0].file.metadata.num_rows + 1, dtype=np.int32)
            return Table(name, [tidy(column.field.name) for column in columns], columns, numbers)
        raw = b"PAR1" if path.is_dir() and any(path.rglob("*.parquet")) else path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        if raw.startswith(b"PAR1"):
            frame = partitioned(path) if path.is_dir() else pd.read_parquet(pa.BufferReader(raw))
            return _from_frame(frame, name, first_row=1)
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _from_workbook(raw, name, wanted, data.sheet, notes)
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except (OSError, EOFError, zlib.error, pa.ArrowException, python_calamine.CalamineError) as error:
        raise InputError(f"{name} cannot be read ({error}). Give a whole CSV, TSV, Parquet or Excel file.") from None
    return _from_text(decode(raw, name, data.encoding, notes), name, wanted, notes)


def _starts_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    table = Table(name, list(map(tidy, frame.columns)), columns, np.arange(len(frame)) + first_row)
    filled = frame.notna().any(axis=1).to_numpy()
    return table if filled.all() else table.take(filled)


def _from_workbook(raw: bytes, name: str, wanted: set[str], sheet: str | None, notes: list[str]) -> Table:
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"{name} has no sheet {sheet!r}. Set data.sheet to {listing(book.sheet_names)}.")
    titles = book.sheet_names if sheet is None else [sheet]
    sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    headers = {title: header_row(rows, wanted) for title, rows in sheets.items()}
    title = max(headers, key=lambda title: headers[title][0])
    (found, _), position = headers[title]
    rivals = [other for other, ((hits, _), _) in headers.items() if hits == found]
    if found and len(rivals) > 1:
        raise InputError(
            f"{name}: sheets {listing(rivals)} all hold the columns. Pick one with data.sheet, or for a second table "
            "with data.weather_sheet."
        )
    _restore_leading_zeros(raw, title, sheets[title])
    numbered = itertools.islice(enumerate(sheets[title], 1), position, None)
    return from_rows(numbered, f"{name}, sheet {title!r}", None, notes)


def _restore_leading_zeros(raw: bytes, title: str, rows: list[list[Any]]) -> None:
    """Only the slower reader sees number formats, so it runs just where the workbook has one that pads."""
    styles = zipfile.Path(io.BytesIO(raw), "xl/styles.xml") if raw.startswith(b"PK") else None
    if not (styles and styles.exists() and re.search(f'formatCode="{_PADDED}"'.encode(), styles.read_bytes())):
        return
    import openpyxl

    sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)[title]
    for cell in itertools.chain.from_iterable(sheet.iter_rows()):
        if type(cell.value) is int and re.fullmatch(_PADDED, cell.number_format):
            rows[cell.row - 1][cell.column - 1] = str(cell.value).zfill(len(cell.number_format))


def _from_text(text: str, name: str, wanted: set[str], notes: list[str]) -> Table:
    def fit(delimiter: str) -> tuple[tuple[int, int], int]:
        lines = itertools.islice(io.StringIO(text[:1_000_000], newline=""), HEADER_WITHIN)
        return header_row((_split(line, delimiter) for line in lines), wanted)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    delimiter = max(fits, key=lambda delimiter: fits[delimiter][0])
    return from_rows(_records(text, name, delimiter, skip=fits[delimiter][1]), name, delimiter, notes)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _records(text: str, name: str, delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    if '" ' in text:  # the strict parser takes no space between a closing quote and the delimiter
        text = re.sub(rf'(?m)((?:^|[{delimiter}]) *"(?:[^"\n]|"")*") +(?=[{delimiter}\r]|$)', r"\1", text)
    lines = itertools.islice(io.StringIO(text.rstrip("\x1a"), newline=""), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = skip + 1
    try:
        for cells in reader:
            yield start, cells
            start = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {start}: the quotes do not pair up ({error}). Mend that row.") from None
