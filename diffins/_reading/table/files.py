"""Opening one file as a `Table`, whatever its format. Of a workbook, it finds the sheet that holds the table."""

import io
import itertools
import re
import struct
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import python_calamine

from ..._common.errors import InputError, listing
from ..._settings import Reading
from .headers import from_rows, header_row
from .kinds import OLD_EXCEL, PARQUET, STATA, ZIP, kind_of, refuse_other_kinds
from .sources import File, refuse_too_many_bytes, refuse_too_many_rows
from .table import Table, stored_columns, tidy
from .text import from_text

_PADDED = "0{2,}"  # the number format that shows 1001 as 01001


def from_workbook(raw: bytes, name: str, wanted: set[str], sheet: str | None, notes: list[str]) -> Table:
    try:
        if raw.startswith(b"PK"):
            parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
            refuse_too_many_bytes(name, sum(part.file_size for part in parts), len(raw))
        return _chosen_sheet(raw, name, wanted, sheet, notes)
    except (zipfile.BadZipFile, python_calamine.CalamineError) as error:
        kind = "a zip inside another archive" if raw.startswith(b"PK") else "another kind of Office file"
        raise InputError(
            f"{name} cannot be read ({error}). It is a damaged or locked workbook, or {kind}. Save its table as CSV."
        ) from None


def _chosen_sheet(raw: bytes, name: str, wanted: set[str], sheet: str | None, notes: list[str]) -> Table:
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"{name} has no sheet {sheet!r}. Set data.sheet to {listing(book.sheet_names)}.")
    titles = book.sheet_names if sheet is None else [sheet]
    sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    headers = {title: header_row(rows, wanted) for title, rows in sheets.items()}
    title = max(headers, key=lambda title: headers[title][0])
    fit, position = headers[title]
    rivals = [other for other, (own, _) in headers.items() if own.names == fit.names]
    if fit.names and len(rivals) > 1:
        raise InputError(
            f"{name}: sheets {listing(rivals)} all hold the columns. Pick one with data.sheet, or for a second table "
            "with data.weather_sheet."
        )
    _restore_leading_zeros(raw, title, sheets[title])
    numbered = itertools.islice(enumerate(sheets[title], 1), position, None)
    return from_rows(numbered, f"{name}, sheet {title!r}", None, notes)


def _restore_leading_zeros(raw: bytes, title: str, rows: list[list[Any]]) -> None:
    """Put back the zeros that a cell's format shows.

    Only the slower reader sees number formats, so it runs just where the workbook has one that pads.
    """
    styles = zipfile.Path(io.BytesIO(raw), "xl/styles.xml") if raw.startswith(b"PK") else None
    if not (styles and styles.exists() and re.search(f'formatCode="{_PADDED}"'.encode(), styles.read_bytes())):
        return
    import openpyxl

    sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)[title]
    for cell in itertools.chain.from_iterable(sheet.iter_rows()):
        if type(cell.value) is int and re.fullmatch(_PADDED, cell.number_format):
            rows[cell.row - 1][cell.column - 1] = str(cell.value).zfill(len(cell.number_format))


def read_file(file: File, wanted: set[str], data: Reading, notes: list[str], is_alone: bool = True) -> Table:
    """The header is the row that holds most of the `wanted` names or globs."""
    kind = kind_of(file.head)
    if kind == PARQUET:
        return _from_parquet(file, is_alone)
    if kind == STATA:
        return _from_stata(file)
    if kind in (ZIP, OLD_EXCEL):
        return from_workbook(file.read(), file.name, wanted, data.sheet, notes)
    refuse_other_kinds(file.head, file.name)
    return from_text(file, wanted, data.encoding, notes)


def from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    table = Table(name, list(map(tidy, frame.columns)), columns, np.arange(len(frame)) + first_row)
    filled = frame.notna().any(axis=1).to_numpy()
    return table if filled.all() else table.take(filled)


def _from_parquet(file: File, is_alone: bool) -> Table:
    """One of many is read whole, since they could not all be held open."""
    try:
        content = file.path if file.is_on_disk else pa.BufferReader(file.read())
        refuse_too_many_rows(file.name, rows := pyarrow.parquet.read_metadata(content).num_rows)
        if is_alone and file.is_on_disk and (columns := stored_columns(file.path)):
            numbers = np.arange(1, rows + 1, dtype=np.int32)
            return Table(file.name, [tidy(column.field.name) for column in columns], columns, numbers)
        with pyarrow.parquet.ParquetFile(content) as whole:
            return from_frame(whole.read().to_pandas(), file.name, first_row=1)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{file.name} cannot be read ({error}). Give a whole Parquet file.") from None


def _from_stata(file: File) -> Table:
    """A value that has a label is read as that label, as Stata shows it."""
    raw = file.read()
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False)
            try:
                frame = pd.read_stata(io.BytesIO(raw))
            except ValueError:  # two values share a label
                frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    except (ValueError, LookupError, struct.error, MemoryError) as error:
        raise InputError(f"{file.name} is a Stata file that cannot be read ({error}). Export it as CSV.") from None
    for name in frame.select_dtypes("datetime"):
        if (frame[name].dt.year == stored[name]).any():  # a year, which pandas has made its first day
            frame[name] = stored[name]
    return from_frame(frame, file.name, first_row=1)
