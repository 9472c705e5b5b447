"""Writing cells so that a user's text stays text, and only our own formulas are formulas."""

from collections.abc import Iterable
from typing import Any

from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

INPUT = PatternFill("solid", fgColor="FFF6D5")


class Live(str):
    """A formula. It is built from cell addresses and numbers, and never from a user's text."""


def letter(column: int) -> str:
    return get_column_letter(column)


def put(sheet: Worksheet, row: int, values: Iterable[Any], column: int = 1, bold: bool = False) -> None:
    for offset, value in enumerate(values):
        if value is None:
            continue
        cell = sheet.cell(row, column + offset)
        if isinstance(value, Live):
            cell.value = f"={value}"
        elif isinstance(value, str):
            cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)
            cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", value.startswith(("=", "+", "-", "@"))
        else:
            cell.value = value
        if bold:
            cell.font = Font(bold=True)


def set_widths(sheet: Worksheet, *widths: float) -> None:
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[letter(column)].width = width
