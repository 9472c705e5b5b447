"""A table whose cells are not yet interpreted, and the look-up of its columns.

Parquet is read a column at a time, so that a large file is never whole in memory beside its numbers.
"""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ..._common.errors import InputError, listing


@dataclass(frozen=True)
class StoredColumn:
    file: pyarrow.parquet.ParquetFile
    path: Path
    field: pa.Field
    rows: np.ndarray | None = None

    @property
    def is_numeric(self) -> bool:
        return any(is_kind(self.field.type) for is_kind in (pa.types.is_floating, pa.types.is_integer))

    def load(self) -> pd.Series:
        try:
            column = self.file.read([self.field.name]).to_pandas(ignore_metadata=True).iloc[:, 0]
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.path} cannot be read ({error}). Give a whole Parquet file.") from None
        pa.default_memory_pool().release_unused()
        return column if self.rows is None else column.iloc[self.rows]

    def take(self, keep: Any) -> "StoredColumn":
        return replace(self, rows=(np.arange(self.file.metadata.num_rows) if self.rows is None else self.rows)[keep])


def stored_columns(path: Path) -> list[StoredColumn] | None:
    """Open each column of a Parquet file, or give None where the file must be read whole: if pandas has to rebuild an
    index, or some row may be blank.
    """
    schema = pyarrow.parquet.read_schema(path)
    pandas = schema.pandas_metadata or {}
    has_index = any(isinstance(level, str) or level["name"] for level in pandas.get("index_columns", []))
    is_flat = len(set(schema.names)) == len(schema) and not any(pa.types.is_nested(field.type) for field in schema)
    if has_index or len(pandas.get("column_indexes", [])) > 1 or not is_flat:
        return None
    texts = [field.name for field in schema if pa.types.is_string(field.type) or pa.types.is_large_string(field.type)]
    file = pyarrow.parquet.ParquetFile(path, read_dictionary=texts, pre_buffer=False)

    def has_no_gap(position: int) -> bool:
        counts = (file.metadata.row_group(n).column(position).statistics for n in range(file.num_row_groups))
        return all(each is not None and each.null_count == 0 for each in counts)

    if not any(has_no_gap(n) for n, field in enumerate(schema) if not pa.types.is_floating(field.type)):
        return None
    return [StoredColumn(file, path, field) for field in schema]


ROWS_OF_A_FILE = 2**32
_SAMPLE = 500
_LIKE_A_NUMBER = re.compile(r"[-+−$€£]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)? ?(%|\*|[a-z]{1,2})?")


def tidy(text: object) -> str:
    """Text in one Unicode form, without stray spaces or invisible marks."""
    if isinstance(text, bytes):
        text = text.rstrip(b"\0").decode(errors="backslashreplace")
    visible = str(text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def header_key(name: object) -> str:
    return tidy(name).casefold()


def joined(columns: Sequence[pd.Series]) -> pd.Series:
    """End to end. Repeated text stays stored once."""
    if all(column.dtype == "category" and column.cat.categories.dtype == "str" for column in columns):
        return pd.Series(pd.api.types.union_categoricals(columns))
    return pd.concat(columns, ignore_index=True)


@dataclass
class Table:
    name: str
    headers: list[str]
    columns: Sequence[pd.Series | StoredColumn]
    row_numbers: np.ndarray  # as the user's editor or spreadsheet counts them, or −1 for a row that no file has
    delimiter: str | None = None
    files: Sequence[str] = ()  # where there are several. Each has `ROWS_OF_A_FILE` of the row numbers
    own_rows: dict[str, np.ndarray] = field(default_factory=dict)  # of columns whose cells came from other rows
    units: dict[str, str] = field(default_factory=dict)  # that the file states
    gap_codes: tuple[str, ...] = ()  # likewise
    trace_codes: dict[str, str] = field(default_factory=dict)  # likewise, by column
    remarks: dict[str, str] = field(default_factory=dict)  # what the lines above the header say of each column
    chosen_by: tuple[str, ...] = ()  # the columns that data.where has been applied to
    has_unnamed_values: bool = False
    may_have_unreal_days: bool = False  # such as 31 June, since its days or months were columns
    is_from_netcdf: bool = False  # then it has one column of ids and one of times, and standard units
    is_from_grid: bool = False

    def _file_and_row(self, row: int, column: str = "") -> tuple[str, int]:
        number = int(self.own_rows.get(column, self.row_numbers)[row])
        if not self.files or number < 0:
            return self.name, number
        return self.files[number // ROWS_OF_A_FILE], number % ROWS_OF_A_FILE

    def place(self, row: int, column: str = "") -> str:
        """Name a cell's place, for a message that has named the table. It is empty for a row that no file has."""
        file, number = self._file_and_row(row, column)
        return "" if number < 0 else f"row {number}" + f" of {file}" * bool(self.files)

    def error(self, message: str, row: int | None = None, column: str = "") -> InputError:
        file, number = (self.name, -1) if row is None else self._file_and_row(row, column)
        return InputError(f"{file}{f', row {number}' * (number >= 0)}: {message}")

    def refuse(self, bad: np.ndarray, column: str, message: str) -> None:
        """Raise for the first bad row, quoting its cell."""
        if bad.any():
            row = int(np.argmax(bad))
            more = f" ({bad.sum():,} rows are like this)" if bad.sum() > 1 else ""
            cell = str(self[column].iloc[row])
            at = f" for {self.at(0).iloc[row]!r} at {self.at(1).iloc[row]}" if self.is_from_netcdf else ""
            raise self.error(f"column {column!r} holds {cell[:60]!r}{at}{more}. {message}", row, column)

    def differences(self, row: int, twin: int) -> list[str]:
        cells = ((header, self.at(position)) for position, header in enumerate(self.headers))
        return [header for header, column in cells if str(column.iloc[row]) != str(column.iloc[twin])]

    def has(self, name: str) -> bool:
        return bool(self._named(name))

    def _named(self, name: str) -> list[str]:
        """A stored run may know a column by a name that lacks its closing bracket."""
        key = header_key(name)
        ends = " _.-)]" if re.search(r"[(\[][^)\]]*$", key) else ""
        return [header for header in self.headers if key in (own := header_key(header), own.rstrip(ends))]

    def find(self, name: str, setting: str | None) -> str:
        """The header that `name` stands for. Letter case matters only where it tells two columns apart."""
        found = self._named(name)
        found = [header for header in found if header == name] or found
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are named {name!r}. Rename or remove all but one.")
        if not found:
            close = difflib.get_close_matches(name, self.headers, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            remedy = f"Set {setting} to one of" if setting else "Add it; the table has"
            raise self.error(f"there is no column {name!r}.{guess} {remedy}: {listing(self.headers, 30)}.")
        return found[0]

    def holds(self, pattern: str) -> bool:
        """Tell whether the table has a column, by name, or as a glob."""
        return self.has(pattern) or bool(self.matching(pattern))

    def matching(self, pattern: str) -> list[str]:
        return [h for h in self.headers if h and fnmatch.fnmatchcase(header_key(h), header_key(pattern))]

    def at(self, position: int) -> pd.Series:
        column = self.columns[position]
        return column.load() if isinstance(column, StoredColumn) else column

    def __getitem__(self, header: str) -> pd.Series:
        return self.at(self.headers.index(header))

    def is_numeric(self, header: str) -> bool:
        column = self.columns[self.headers.index(header)]
        return column.is_numeric if isinstance(column, StoredColumn) else pd.api.types.is_numeric_dtype(column)

    def holds_numbers(self, header: str) -> bool:
        """Whether most of its cells that are not gaps look like numbers."""
        if self.is_numeric(header):
            return True
        cells = self[header].iloc[:: max(len(self.row_numbers) // _SAMPLE, 1)].dropna()
        texts = [text for cell in cells if re.search(r"\w{3}|\d", text := str(cell)[:50].strip())]
        return sum(bool(_LIKE_A_NUMBER.fullmatch(text)) for text in texts) > len(texts) / 2

    def holds_single_values(self, header: str) -> bool:
        """Parquet and DataFrames may also hold a list or a mapping in each cell."""
        column = self.columns[self.headers.index(header)]
        if isinstance(column, StoredColumn):  # a file with nested columns is read whole
            return True
        if isinstance(column.dtype, pd.ArrowDtype):
            return not pa.types.is_nested(column.dtype.pyarrow_dtype)
        return column.dtype != object or all(issubclass(kind, Hashable) for kind in set(map(type, column)))

    def take(self, keep: np.ndarray | Sequence[int]) -> "Table":
        columns = [each.take(keep) if isinstance(each, StoredColumn) else each.iloc[keep] for each in self.columns]
        own_rows = {header: rows[keep] for header, rows in self.own_rows.items()}
        return replace(self, columns=columns, row_numbers=self.row_numbers[keep], own_rows=own_rows)

    def only(self, headers: Sequence[str]) -> "Table":
        kept = [position for position, header in enumerate(self.headers) if header in headers]
        return replace(self, headers=[self.headers[n] for n in kept], columns=[self.columns[n] for n in kept])

    def with_column(self, header: str, column: pd.Series) -> "Table":
        """Add a column, in place of any of that name."""
        others = self.only([other for other in self.headers if header_key(other) != header_key(header)])
        return replace(self, headers=[*others.headers, header], columns=[*others.columns, column])
