"""A table whose cells are not yet interpreted: the look-up of its columns, and its ids, which always stay text.

Parquet is read a column at a time, so that a large file is never whole in memory beside its numbers.
"""

import datetime
import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ..._common.errors import InputError, listing
from ..quantities import Quantity, role_of
from .write import unescape


def _kept(column: pd.Series, rows: Any) -> pd.Series:
    """Select rows without an index of them, which would outweigh the cells."""
    return pd.Series(column.array[rows], dtype=column.dtype, copy=False)


@dataclass(frozen=True)
class StoredColumn:
    file: pyarrow.parquet.ParquetFile
    path: Path
    field: pa.Field
    selections: tuple[Any, ...] = ()  # of rows, in turn. All columns of a table share them

    @property
    def is_numeric(self) -> bool:
        return any(is_kind(self.field.type) for is_kind in (pa.types.is_floating, pa.types.is_integer))

    def load(self) -> pd.Series:
        try:
            frame = self.file.read([self.field.name]).to_pandas(ignore_metadata=True, date_as_object=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.path} cannot be read ({error}). Give a whole Parquet file.") from None
        pa.default_memory_pool().release_unused()
        return reduce(_kept, self.selections, frame.iloc[:, 0])

    def take(self, keep: Any) -> "StoredColumn":
        return replace(self, selections=(*self.selections, keep))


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
    quantities: dict[str, Quantity] = field(default_factory=dict)  # of the columns that are resolved
    gap_codes: tuple[str, ...] = ()  # likewise
    trace_codes: dict[str, str] = field(default_factory=dict)  # likewise, by column
    remarks: dict[str, str] = field(default_factory=dict)  # what the lines above the header say of each column
    chosen_by: tuple[str, ...] = ()  # the columns that data.where has been applied to
    has_unnamed_values: bool = False
    may_have_unreal_days: bool = False  # such as 31 June, since its days or months were columns
    is_from_netcdf: bool = False  # then it has one column of ids and one of times, and standard units
    is_from_grid: bool = False

    @classmethod
    def of_headers(cls, headers: Iterable[str]) -> "Table":
        """Make a table with no cells, in which names and globs can be looked up."""
        return cls("", list(headers), [], np.zeros(0))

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

    def has(self, name: str) -> bool:
        return bool(self._named(name))

    def _named(self, name: str) -> list[str]:
        """A stored run may know a column by a name that lacks its closing bracket."""
        key = header_key(name)
        ends = " _.-)]" if re.search(r"[(\[][^)\]]*$", key) else ""
        return [header for header in self.headers if key in (own := header_key(header), own.rstrip(ends))]

    def find(self, name: str, setting: str | None = None) -> str:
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

    def find_all(self, names: Iterable[str], setting: str | None = None) -> list[str]:
        return [self.find(name, setting) for name in names]

    def quantity(self, header: str) -> Quantity:
        """Say what a column is. Of one that is no feature, only its name tells."""
        return self.quantities.get(header) or Quantity(*role_of(header))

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
        columns = [each.take(keep) if isinstance(each, StoredColumn) else _kept(each, keep) for each in self.columns]
        own_rows = {header: rows[keep] for header, rows in self.own_rows.items()}
        return replace(self, columns=columns, row_numbers=self.row_numbers[keep], own_rows=own_rows)

    def only(self, headers: Sequence[str]) -> "Table":
        kept = [position for position, header in enumerate(self.headers) if header in headers]
        return replace(self, headers=[self.headers[n] for n in kept], columns=[self.columns[n] for n in kept])

    def with_added_rows(self, added: int) -> "Table":
        """Add rows that no file has. Only the rows' places are kept, for messages, and none of their cells."""
        return Table(self.name, [], [], np.r_[self.row_numbers, np.full(added, -1)], files=self.files)

    def with_column(self, header: str, column: pd.Series) -> "Table":
        """Add a column, in place of any of that name."""
        others = self.only([other for other in self.headers if header_key(other) != header_key(header)])
        return replace(self, headers=[*others.headers, header], columns=[*others.columns, column])


_DIGITS = re.compile(r"(\d+)", re.ASCII)
_ROWS_TO_SAMPLE, _LONGEST_LABEL = 5_000, 500
_ANSI_DIGITS = {"state ansi": 2, "county ansi": 3}  # a USDA Quick Stats export spells FIPS in two columns


@dataclass(frozen=True)
class Labels:
    """A text column: each row's position in `names`, or −1 where the row has none."""

    codes: np.ndarray
    names: list[str]

    def take(self, keep: np.ndarray) -> "Labels":
        codes = self.codes[keep]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        names = [name for name, kept in zip(self.names, used, strict=True) if kept]
        return Labels((np.cumsum(used) - 1)[codes], names)

    def positions_in(self, names: Sequence[str]) -> np.ndarray:
        """Each row's position in another list of names, or −1."""
        return pd.Index(names, dtype=object).get_indexer(pd.Index(self.names, dtype=object))[self.codes]

    def spread(self, by_name: Iterable[Any], absent: Any) -> np.ndarray:
        """Give each row the value of its name, or `absent` where it has none."""
        return np.array([*by_name, absent])[self.codes]

    def per_row(self) -> np.ndarray:
        return np.array(self.names, dtype=object)[self.codes]


def loosely(name: str) -> str:
    """What is left of an id after a spreadsheet or a typist has been at it."""
    return unicodedata.normalize("NFKC", name).lstrip("0").rstrip(".").casefold()


def natural_key(text: str) -> tuple:
    """Sorts "zone 2" before "zone 10"."""
    parts: list = _DIGITS.split(text)
    parts[1::2] = map(int, parts[1::2])
    return tuple(parts), text


def relabel(codes: np.ndarray, texts: Sequence[str], names: list[str] | None = None) -> Labels:
    """Merge equal texts, drop the empty one, and order the rest as `names` or naturally."""
    names = sorted(set(texts) - {""}, key=natural_key) if names is None else names
    position = {name: number for number, name in enumerate(names)}
    return Labels(np.array([*(position.get(text, -1) for text in texts), -1], np.int32)[codes], names)


def label_of(cell: object) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return unescape(tidy(cell))


def column_labels(table: Table, header: str) -> Labels:
    if not table.holds_single_values(header):
        raise table.error(
            f"column {header!r} holds lists or mappings, such as {str(table[header].iloc[0])[:40]}. An id is one "
            "value: join each into a text, or give each part a column of its own."
        )
    codes, cells = pd.factorize(table[header])
    cells = cells.tolist() if cells.dtype == "category" else cells
    return relabel(codes, [label_of(cell) for cell in cells])


def column_texts(table: Table, header: str) -> np.ndarray:
    labels = column_labels(table, header)
    return np.array([*labels.names, ""], object)[labels.codes]


def few_labels(table: Table, header: str, most: int) -> Labels | None:
    """Give the labels of a text column that sorts the rows into at `most` so many kinds."""
    if not header or table.is_numeric(header) or not table.holds_single_values(header):
        return None
    sample = table[header].iloc[:_ROWS_TO_SAMPLE].unique()
    if len(sample) > most or max(len(str(cell)) for cell in sample) > _LONGEST_LABEL:
        return None
    return column_labels(table, header)


def combinations(parts: Sequence[Labels]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's combination of the parts, and the (combinations, parts) codes in sorted order."""
    shape = [len(part.names) + 1 for part in parts]
    present, codes = np.unique(np.ravel_multi_index([p.codes + 1 for p in parts], shape), return_inverse=True)
    return codes, np.stack(np.unravel_index(present, shape), axis=1) - 1


def read_ids(table: Table, headers: Sequence[str]) -> Labels:
    """The id that the columns spell together. A row with only part of an id gets none."""
    parts = [column_labels(table, header) for header in headers]
    remedy = "Every row needs its id: fill the cell in (merged cells count as empty), or remove the row."
    table.refuse(np.all([part.codes < 0 for part in parts], axis=0), headers[0], remedy)
    if len(parts) == 1:
        return parts[0]
    kinds = [header_key(header).replace("_", " ").replace(".", " ") for header in headers]
    if is_fips := sorted(kinds) == sorted(_ANSI_DIGITS):
        parts = [parts[kinds.index(kind)] for kind in _ANSI_DIGITS]
    codes, combined = combinations(parts)

    def spell(combination: np.ndarray) -> str:
        if combination.min() < 0:
            return ""
        words = [part.names[code] for part, code in zip(parts, combination, strict=True)]
        return "".join(map(str.zfill, words, _ANSI_DIGITS.values())) if is_fips else "/".join(words)

    return relabel(codes, [spell(combination) for combination in combined])


def names_in(table: Table, ids: Labels, id_columns: Sequence[str], kind: str) -> dict[str, str]:
    """Read the names in a column such as `county_name`, `zone name` or `name`, if it has one text for each id."""
    free = [header for header in table.headers if header_key(header) not in map(header_key, id_columns)]
    by_key = {header_key(header).replace("_", " "): header for header in free}
    for key in (*(f"{header_key(column).replace('_', ' ')} name" for column in id_columns), f"{kind} name", "name"):
        if key in by_key and table.holds_single_values(by_key[key]):
            names = column_labels(table, by_key[key])
            pairs = pd.DataFrame({"id": ids.codes, "name": names.codes})[names.codes >= 0].drop_duplicates()
            if pairs["id"].is_unique:
                return {ids.names[own]: names.names[name] for own, name in pairs.to_numpy()}
    return {}
