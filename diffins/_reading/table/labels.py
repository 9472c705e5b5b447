"""Zone and unit ids, which stay text whatever they look like, and any names that a table gives beside them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .table import Table, header_key, tidy
from .write import unescape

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
    table.refuse(
        np.all([part.codes < 0 for part in parts], axis=0),
        headers[0],
        "Every row needs its id: fill the cell in (merged cells count as empty), or remove the row.",
    )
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
    taken = set(map(header_key, id_columns))
    by_key = {
        header_key(header).replace("_", " "): header for header in table.headers if header_key(header) not in taken
    }
    for key in (*(f"{header_key(column).replace('_', ' ')} name" for column in id_columns), f"{kind} name", "name"):
        if key in by_key and table.holds_single_values(by_key[key]):
            names = column_labels(table, by_key[key])
            pairs = pd.DataFrame({"id": ids.codes, "name": names.codes})[names.codes >= 0].drop_duplicates()
            if pairs["id"].is_unique:
                return {ids.names[own]: names.names[name] for own, name in pairs.to_numpy()}
    return {}
