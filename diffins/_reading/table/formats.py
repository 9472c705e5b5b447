"""Opening one file as a `Table`, whatever its format: delimited text, a workbook, Parquet, Stata or a web page."""

import codecs
import csv
import io
import itertools
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import charset_normalizer
import lxml.html
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import python_calamine

from ..._common.errors import InputError, listing
from ..._settings import Reading
from . import sources
from .headers import HEADER_WITHIN, Row, from_rows, header_row, names_periods
from .sources import File
from .table import Table, stored_columns, tidy

_PADDED = "0{2,}"  # the number format that shows 1001 as 01001


def from_workbook(raw: bytes, name: str, wanted: set[str], sheet: str | None, notes: list[str]) -> Table:
    try:
        if raw.startswith(b"PK"):
            parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
            sources.refuse_too_many_bytes(name, sum(part.file_size for part in parts), len(raw))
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
    opened = {title: book.get_sheet_by_name(title, load_merged_cells=False) for title in titles}
    sheets = {title: each.to_python(skip_empty_area=False) for title, each in opened.items()}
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
    if file.kind == sources.PARQUET:
        return _from_parquet(file, is_alone)
    if file.kind == sources.STATA:
        return _from_stata(file)
    if file.kind in (sources.ZIP, sources.OLD_EXCEL):
        return from_workbook(file.read(), file.name, wanted, data.sheet, notes)
    if file.kind == sources.WEB_PAGE:
        return _from_web_page(file, wanted, data.encoding, notes)
    sources.refuse_other_kinds(file.head, file.name)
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
        sources.refuse_too_many_rows(file.name, rows := pyarrow.parquet.read_metadata(content).num_rows)
        if is_alone and file.is_on_disk and (columns := stored_columns(file.path)):
            numbers = np.arange(1, rows + 1, dtype=np.int32)
            return Table(file.name, [tidy(column.field.name) for column in columns], columns, numbers)
        with pyarrow.parquet.ParquetFile(content) as whole:
            return from_frame(whole.read().to_pandas(), file.name, first_row=1)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{file.name} cannot be read ({error}). Give a whole Parquet file.") from None


def _from_web_page(file: File, wanted: set[str], encoding: str | None, notes: list[str]) -> Table:
    """Read its longest table. Some agencies' Excel downloads are such pages."""
    text = decode(file.read(), file.name, encoding, notes)
    if not 0 <= text.lower().rfind("<td") < text.lower().rfind("</table"):
        raise InputError(f"{file.name} is a web page with no whole table. Download the table itself, as CSV or Excel.")
    page = lxml.html.document_fromstring(re.sub(r"(?i)<br\b", " <br", text))
    for mark in page.xpath("//sup|//script|//style"):  # a footnote's number would join that of its cell
        mark.drop_tree()
    lines: list = max((table.xpath("tr|*/tr") for table in page.iter("table")), key=len, default=[])
    rows: list[dict[int, str]] = [{} for _ in lines]
    for number, line in enumerate(lines):
        for cell in line.xpath("td|th"):
            start = next(position for position in itertools.count() if position not in rows[number])
            spans = (cell.get(name, "") for name in ("rowspan", "colspan"))
            down, across = (int(text) if re.fullmatch(r"[1-9]\d{0,2}", text) else 1 for text in spans)
            for row in rows[number : number + down]:
                row |= dict.fromkeys(range(start, start + across), cell.text_content())
    cells = [[row.get(position, "") for position in range(max(row, default=-1) + 1)] for row in rows]
    return from_rows(itertools.islice(enumerate(cells, 1), header_row(cells, wanted)[1], None), file.name, None, notes)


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


_MARKS = (  # UTF-32 comes first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_WORD_WITH_HIGH_BYTES = re.compile(rb'[^,;\t|"\r\n]*[\x80-\xff][^,;\t|"\r\n]*')


def decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    stated = next((codec for mark, codec in _MARKS if raw.startswith(mark)), encoding)
    codec = stated or _unmarked_utf16(raw) or "utf-8"
    binary = f"{name} is a binary file of an unknown kind, not a text table. Save it as CSV or Parquet."
    if not codec.lower().replace("_", "-").startswith(("utf-16", "utf-32", "utf16", "utf32")) and _is_binary(raw):
        raise InputError(binary)
    try:
        text = raw.decode(codec)
    except LookupError:
        raise InputError(f"data.encoding={codec} is unknown. Use a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if stated:
            remedy = "Save it as UTF-8, or set data.encoding."
            raise InputError(f"{name}, row {line}: the text is not {codec}. {remedy}") from None
        if codec != "utf-8":  # it only looked like UTF-16
            raise InputError(binary) from None
        text = _legacy(raw, name, line, notes)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, row {line}: it holds a null character, so it is not plain text. Remove that.")
    return text


def _is_binary(raw: bytes) -> bool:
    """Tell whether the bytes are no text. No code page that a table is saved in uses these control characters."""
    head = raw[: sources.HEAD]
    return len(re.findall(rb"[\x00-\x08\x10-\x19]", head)) > len(head) / 50


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(raw: bytes, name: str, line: int, notes: list[str]) -> str:
    """Read Western text as Windows-1252, aloud. Other code pages cannot be told apart, so ask."""
    lines = (row for row in raw.splitlines() if not row.isascii())
    words = list(dict.fromkeys(word for row in lines for word in _WORD_WITH_HIGH_BYTES.findall(row)))
    mixed = any(word.decode("utf-8", "ignore").encode() == word for word in words)
    western = [word.decode(_WESTERN, "replace") for word in words]
    if not mixed and all(map(_reads_as_western, western)):
        notes.append(
            f"{name} is not UTF-8 and was read as Windows-1252, giving {listing(western, 3)}. "
            "If that is misspelt, set data.encoding."
        )
        return raw.decode(_WESTERN)
    guess = charset_normalizer.from_bytes(b" ".join(words[:500])).best()
    hint = f"; it may be {guess.encoding}" if guess and not mixed else ""
    raise InputError(
        f"{name}, row {line}: the text is not UTF-8, and its encoding cannot be told for sure{hint}. "
        "Save it as UTF-8, or name the code page, as in data.encoding=cp1250."
    )


def _reads_as_western(word: str) -> bool:
    # Other alphabets come out as runs of accented letters, and other Latin pages as signs inside words.
    foreign = r"\ufffd|[^\x00-\x7f]{3}|[^\W\d][¡-©«¬®-±´-¸¼-¿×÷ŸŽžŠš‚ƒ„†‡ˆ‰‹˜™›¹³]|[¡-¯´-¿×÷‚ƒ„†‡ˆ‰‹˜™›][^\W\d]"
    return not re.search(foreign + r"|[a-zß-ÿ][À-Þ]", word)


_DELIMITERS = ",;\t|"
_LARGE = 1_000_000  # bytes, from which Arrow's parser is tried first
_ROWS_TO_JUDGE = 200
_TRACE_CODE = re.compile(r"(?i)(-\d[\d.]*) *(?:(?:for|voor|=|means) *)(?:< ?0|(?:a )?trace)")
ROW_NAMES = "row.names"  # R's own word for the column that has no heading


def from_text(file: File, wanted: set[str], encoding: str | None, notes: list[str]) -> Table:
    content = file.read()
    if encoding or not content.isascii() or b"\0" in content or _is_binary(content):  # else it needs no two more copies
        content = decode(content, file.name, encoding, notes).encode()
    content = content.rstrip(b"\x1a")
    with _cells_of_any_length():
        head = [line[:_LARGE] for line in itertools.islice(_lines(content), HEADER_WITHIN)]
        delimiter, skip = _delimiter_and_header(head, wanted)
        table = _from_regular_text(content, file.name, head, delimiter, skip) if len(content) > _LARGE else None
        if table is None:
            rows = _with_row_names(_records(content, file.name, delimiter, skip), head[skip:], delimiter)
            table = from_rows(rows, file.name, delimiter, notes)
    return _as_described(table, head[:skip])


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    earlier = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")


def _delimiter_and_header(head: list[str], wanted: set[str]) -> tuple[str, int]:
    fits = {mark: header_row((_split(line, mark) for line in head), wanted) for mark in f"{_DELIMITERS} "}
    delimiter = max(_DELIMITERS, key=lambda mark: fits[mark][0])
    ((found, _, cells), position), ((by_spaces, _, _), spaced) = fits[delimiter], fits[" "]
    # Any title has spaces. So they delimit only where that finds more names, or where R has quoted every heading.
    widths = [len(_split(line.rstrip(), " ")) for line in head[spaced : spaced + 2]]
    if len(widths) == 2 and widths[1] - widths[0] in (0, 1) and (by_spaces > found or (cells < 2 < widths[0])):
        return " ", spaced
    return (" ", 0) if head and re.fullmatch(r'("[^"]*" )+"[^"]*"\s*', head[0]) else (delimiter, position)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _records(content: bytes, name: str, delimiter: str, skip: int) -> Iterator[Row]:
    # R writes a quote within a text as \". In a usual CSV those two characters end a cell, or are followed by a quote.
    is_like_r = content.startswith(b'"') and b'\\"' in content
    if is_like_r and not re.search(rb'\\"[,;\t|\r\n]|\\""[^,;\t| \r\n]', content):
        content = content.replace(b'\\"', b'""')
    if delimiter != " " and b'" ' in content:  # the strict parser takes no space after a closing quote
        padded = rf'(?m)((?:^|[{delimiter}]) *"(?:[^"\n]++|"")*+") +(?=[{delimiter}\r]|$)'
        content = re.sub(padded.encode(), rb"\1", content)
    lines = itertools.islice(_lines(content), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = skip + 1
    try:
        for cells in reader:
            yield start, cells
            start = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {start}: the quotes do not pair up ({error}). Mend that row.") from None


def _with_row_names(rows: Iterator[Row], lines: list[str], delimiter: str) -> Iterator[Row]:
    """R's write.table starts each row with its name, and gives that column no heading."""
    first = list(itertools.islice(rows, _ROWS_TO_JUDGE))
    body = [cells for _, cells in first[1:] if cells]
    if body and all(len(cells) == len(first[0][1]) + 1 for cells in body):
        names = [cells[0] for cells in body]
        # A delimiter at the end of each row, or a decimal comma in each, would add a cell too.
        is_counted = names == [str(number + 1) for number in range(len(names))]
        is_like_r = is_counted or lines[1].startswith('"') or delimiter in " \t"
        if is_like_r and len(set(names)) == len(names) and any(cells[-1] for cells in body):
            first[0] = first[0][0], [ROW_NAMES, *first[0][1]]
    return itertools.chain(first, rows)


def _from_regular_text(content: bytes, name: str, head: list[str], delimiter: str, skip: int) -> Table | None:
    """Twenty times quicker, for a file with one whole row on each line. Any other gets None."""
    header = _split(head[skip], delimiter)
    if delimiter == " " or names_periods(header) or not tidy(header[-1]) or not tidy(header[0]):
        return None
    if b'"' in content and any(odd in content for odd in (b'\\"', f'{delimiter} "'.encode(), b'\n "')):
        return None
    names = list(map(str, range(len(header))))
    try:
        frame = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(skip_rows=skip + 1, column_names=names, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))),
        ).to_pandas(self_destruct=True, split_blocks=True)
    except pa.ArrowInvalid:
        return None
    lines = content.count(b"\n") + (not content.endswith(b"\n"))
    if frame.empty or len(frame) != lines - skip - 1:
        return None
    has_blank_row, may_have_footer = not all(map(str.strip, frame["0"].cat.categories)), sum(frame.iloc[-1] != "") < 3
    if has_blank_row or may_have_footer:
        return None
    numbers = np.arange(skip + 2, lines + 1, dtype=np.int32)
    return Table(name, list(map(tidy, header)), [frame[each] for each in names], numbers, delimiter)


def _as_described(table: Table, above: list[str]) -> Table:
    """Above the header, NASA POWER gives each variable's unit and the code for a gap, and KNMI that for a trace."""
    stated = (re.fullmatch(r"(\w+)\s.*\(([^()]+)\)", line.strip(' \t\r\n,"')) for line in above)
    # It calls a month's sum mm/day too.
    units = {found[1]: found[2] for found in stated if found and not found[1].endswith("_SUM")}
    codes = re.findall(r"(?i)value for missing[^\n]*: *(-9[9.]+)", "".join(above))
    described = (re.match(r"[#\s]*(\w+)\s*[=:](.*)", line) for line in above)
    remarks = {found[1]: found[2] for found in described if found}
    traces = {name: found[1] for name, text in remarks.items() if (found := _TRACE_CODE.search(text))}
    return replace(table, units=units, gap_codes=tuple(codes), trace_codes=traces, remarks=remarks)
