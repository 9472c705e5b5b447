"""`data.where`: keeping only the rows that hold certain values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._common.errors import listing
from .labels import column_labels
from .table import Table, header_key


def chosen_rows(table: Table, where: Sequence[tuple[str, Sequence[str]]], required: bool) -> Table:
    """Unless `required`, a column that this table lacks is taken to be another table's."""
    for name, wanted in where:
        if not required and not table.has(name):
            continue
        labels = column_labels(table, header := table.find(name, "data.where"))
        keys = [header_key(label) for label in labels.names]
        if absent := [value for value in wanted if header_key(value) not in keys]:
            raise table.error(f"data.where: no row has {name}={absent[0]!r}. Choose from {listing(labels.names, 20)}.")
        table = table.take(
            np.isin(labels.codes, np.flatnonzero(np.isin(keys, [header_key(value) for value in wanted])))
        )
        table = replace(table, chosen_by=(*table.chosen_by, header))
    return table


def refuse_idle_filters(where: Sequence[tuple[str, Sequence[str]]], table: Table, elsewhere: Sequence[str]) -> None:
    """A misspelt column would else keep every row of both tables."""
    used = set(map(header_key, (*table.chosen_by, *elsewhere)))
    for name, _ in where:
        if header_key(name) not in used:
            table.find(name, "data.where")


def where_setting(chosen: Mapping[str, str | Sequence[str]]) -> str:
    """As it is typed, for a message."""

    def typed(text: str | Sequence[str]) -> str:
        if not isinstance(text, str):
            return typed(text[0]) if len(text) == 1 else f"[{','.join(map(typed, text))}]"
        return f'"{text}"' if re.search(r"[^\w ]", text) else text

    return "data.where={" + ",".join(f"{typed(name)}:{typed(value)}" for name, value in chosen.items()) + "}"
