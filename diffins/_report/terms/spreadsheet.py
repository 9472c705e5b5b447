"""Writing cells so that a user's text stays text, and only our own formulas are formulas."""

import io
import re
import zipfile
from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary
from xml.sax.saxutils import escape

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font, PatternFill
from openpyxl.utils import get_column_letter as letter
from openpyxl.worksheet.worksheet import Worksheet

INPUT = PatternFill("solid", fgColor="FFF6D5")


_shown: WeakKeyDictionary[Worksheet, dict[str, str | float | None]] = WeakKeyDictionary()


class Live(str):
    """A formula. It is built from cell addresses and numbers, and never from a user's text."""

    shown: str | float | None = None

    def showing(self, value: str | float | None) -> "Live":
        """Give the cell with its value in the workbook as it is written, for a viewer that does not calculate."""
        formula = Live(self)
        formula.shown = value
        return formula


def first_fault(faults: dict[str, str], otherwise: str) -> str:
    """Give a formula for the words of the first test that holds."""
    return "".join(f'IF({test},"{words}",' for test, words in faults.items()) + otherwise + ")" * len(faults)


def put(sheet: Worksheet, row: int, values: Iterable[Any], column: int = 1, bold: bool = False) -> None:
    for offset, value in enumerate(values):
        if value is None:
            continue
        cell = sheet.cell(row, column + offset)
        if isinstance(value, Live):
            cell.value = f"={value}"
            _shown.setdefault(sheet, {})[cell.coordinate] = value.shown
        elif isinstance(value, str):
            cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)
            cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", value.startswith(("=", "+", "-", "@"))
        else:
            cell.value = value
        if bold:
            cell.font = Font(bold=True)


class StepCells:
    """Where a cover's steps write their formulas: a series as a column of `season`, a value as a row of `steps`."""

    def __init__(self, season: Worksheet, steps: Worksheet, name: str, variables: list[str], last_row: int) -> None:
        self.season, self.steps, self.name, self.variables, self.last_row = season, steps, name, variables, last_row
        self.terms, self.written = dict[str, str](), dict[str, str]()

    def add_term(self, key: str, heading: str, value: Any) -> None:
        put(self.steps, row := self.steps.max_row + 1, [self.name, heading, value])
        self.terms[key] = f"Steps!$C${row}"

    def term(self, key: str) -> str:
        return self.terms[key]

    def variable(self, row: int) -> str:
        return f"{self.variables[row]}#"

    def column(self, heading: str, formula: str) -> str:
        if formula not in self.written:
            name = letter(column := self.season.max_column + 1)
            put(self.season, 1, [f"{self.name}: {heading}"], column, bold=True)
            for row in range(2, self.last_row + 1):
                own = formula.replace("@", name).replace("#", str(row)).replace("~", str(row - 1))
                put(self.season, row, [Live(own)], column)
            self.written[formula] = f"{name}#"
        return self.written[formula]

    def whole(self, cell: str) -> str:
        return f"Season!${cell[:-1]}$2:${cell[:-1]}${self.last_row}"

    def cell(self, heading: str, formula: str) -> str:
        if formula not in self.terms:
            self.add_term(formula, heading, Live(formula))
        return self.terms[formula]


def headed(sheet: Worksheet, headings: Iterable[Any], *widths: float) -> Worksheet:
    put(sheet, 1, headings, bold=True)
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[letter(column)].width = width
    return sheet


def paste_area(sheet: Worksheet, headings: list[str], rows: int) -> Worksheet:
    headed(sheet, headings, *[16] * (len(headings) + 4))
    for cell in sheet[1]:
        cell.fill = INPUT
    for row in range(2, rows + 2):
        sheet.cell(row, 1).number_format = "@"  # or 01001 would become 1001
    sheet.freeze_panes = "A2"
    return sheet


def saved(book: Workbook, showing: Iterable[Worksheet]) -> bytes:
    """openpyxl stores no value beside a formula, so those of the `showing` sheets are put into its XML."""
    book.save(plain := io.BytesIO())
    values = {sheet.path.lstrip("/"): _shown.get(sheet, {}) for sheet in showing}
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(result := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as copy:
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, _with_values(content.decode(), values[name]) if name in values else content)
    return result.getvalue()


def _with_values(xml: str, values: dict[str, str | float | None]) -> str:
    def with_value(cell: re.Match) -> str:
        if (value := values.get(cell[1])) is None:
            return cell[0]
        kind, text = ' t="str"' * isinstance(value, str), escape(ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        return f'<c r="{cell[1]}"{cell[2]}{kind}>{cell[3]}<v>{text}</v></c>'

    return re.sub(r'<c r="(\w+)"([^>]*)>(<f>[^<]*</f>)<v ?/?>(?:</v>)?</c>', with_value, xml)
