"""A table whose cells are not yet interpreted, and the look-up of its columns."""

import difflib
import fnmatch
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._common.errors import InputError, listing
from .parquet import StoredColumn


def tidy(text: object) -> str:
    """Text in one Unicode form, without stray spaces or invisible marks."""
    visible = str(text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def header_key(name: object) -> str:
    return tidy(name).casefold()


@dataclass
class Table:
    name: str
    headers: list[str]
    columns: Sequence[pd.Series | StoredColumn]
    row_numbers: np.ndarray  # as the user's editor or spreadsheet counts them
    delimiter: str | None = None

    def error(self, message: str, row: int | None = None) -> InputError:
        place = self.name if row is None or self.row_numbers[row] < 0 else f"{self.name}, row {self.row_numbers[row]}"
        return InputError(f"{place}: {message}")

    def refuse(self, bad: np.ndarray, column: str, message: str) -> None:
        """Raise for the first bad row, quoting its cell."""
        if bad.any():
            row = int(np.argmax(bad))
            more = f" ({bad.sum():,} rows are like this)" if bad.sum() > 1 else ""
            cell = str(self[column].iloc[row])
            raise self.error(f"column {column!r} holds {cell[:60]!r}{more}. {message}", row)

    def has(self, name: str) -> bool:
        return header_key(name) in map(header_key, self.headers)

    def find(self, name: str, setting: str | None) -> str:
        """The header that `name` stands for. Letter case matters only where it tells two columns apart."""
        found = [header for header in self.headers if header_key(header) == header_key(name)]
        found = [header for header in found if header == name] or found
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are named {name!r}. Rename or remove all but one.")
        if not found:
            close = difflib.get_close_matches(name, self.headers, n=1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            remedy = f"Set {setting} to one of" if setting else "Add it; the table has"
            raise self.error(f"there is no column {name!r}.{guess} {remedy}: {listing(self.headers, 30)}.")
        return found[0]

    def matching(self, pattern: str) -> list[str]:
        return [h for h in self.headers if h and fnmatch.fnmatchcase(header_key(h), header_key(pattern))]

    def __getitem__(self, header: str) -> pd.Series:
        column = self.columns[self.headers.index(header)]
        return column.load() if isinstance(column, StoredColumn) else column

    def is_numeric(self, header: str) -> bool:
        column = self.columns[self.headers.index(header)]
        return column.is_numeric if isinstance(column, StoredColumn) else pd.api.types.is_numeric_dtype(column)

    def take(self, keep: np.ndarray | Sequence[int]) -> "Table":
        columns = [each.take(keep) if isinstance(each, StoredColumn) else each.iloc[keep] for each in self.columns]
        return Table(self.name, self.headers, columns, self.row_numbers[keep], self.delimiter)
