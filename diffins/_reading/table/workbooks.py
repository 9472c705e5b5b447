"""Excel and OpenDocument workbooks: the sheet that holds the table."""

import io
import itertools
import re
import zipfile
from typing import Any

import python_calamine

from ..._common.errors import InputError, listing
from .headers import header_row
from .layout import from_rows
from .limits import refuse_too_many_bytes
from .table import Table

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
    """Only the slower reader sees number formats, so it runs just where the workbook has one that pads."""
    styles = zipfile.Path(io.BytesIO(raw), "xl/styles.xml") if raw.startswith(b"PK") else None
    if not (styles and styles.exists() and re.search(f'formatCode="{_PADDED}"'.encode(), styles.read_bytes())):
        return
    import openpyxl

    sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)[title]
    for cell in itertools.chain.from_iterable(sheet.iter_rows()):
        if type(cell.value) is int and re.fullmatch(_PADDED, cell.number_format):
            rows[cell.row - 1][cell.column - 1] = str(cell.value).zfill(len(cell.number_format))
