"""Several ids in one column, as in Eurostat's `freq,crops,geo\\TIME_PERIOD`."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._common.errors import listing
from ..labels import column_labels
from ..request import Request
from ..table import Table, header_key


def unpacked(table: Table, request: Request, notes: list[str]) -> Table:
    named = (*request.ids_in(table), *request.times_in(table), *request.units, *(name for name, _ in request.where))
    lacking = {header_key(name) for name in named if not table.has(name)}
    for header in table.headers:
        ids, backslash, _ = header.partition("\\")  # what follows names the other columns
        mark = next((mark for mark in ",;|" if mark in ids), ",")
        names = [name.strip() for name in ids.split(mark)]
        if header in request.named_columns(table) or not (backslash or len(names) > 1):
            continue
        if lacking & set(map(header_key, names)) or (lacking and re.search(r"(?i)\\time", header)):
            notes.append(f"{table.name}: the column {header!r} is split into {listing(names)}.")
            return _split(table, header, names, mark)
    return table


def _split(table: Table, header: str, names: list[str], mark: str) -> Table:
    labels = column_labels(table, header)
    parts = [label.split(mark) if len(names) > 1 else [label] for label in labels.names]
    is_uneven = np.array([*(len(each) != len(names) for each in parts), True])[labels.codes]
    table.refuse(is_uneven, header, f"Its heading names {len(names)} ids, with {mark!r} between them. Mend the cell.")
    split = [pd.Series(texts, dtype="category").iloc[labels.codes] for texts in zip(*parts, strict=True)]
    at = table.headers.index(header)
    headers, columns = list(table.headers), list(table.columns)
    headers[at : at + 1], columns[at : at + 1] = names, split
    return replace(table, headers=headers, columns=columns) if parts else table
