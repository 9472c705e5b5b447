"""`data.where`: keeping only the rows that hold certain values."""

from collections.abc import Sequence

import numpy as np

from ..._common.errors import listing
from .labels import column_labels
from .table import Table, header_key


def chosen_rows(table: Table, where: Sequence[tuple[str, Sequence[str]]], required: bool) -> Table:
    """Unless `required`, a column that this table lacks is taken to be another table's."""
    for name, wanted in where:
        if not required and not table.has(name):
            continue
        labels = column_labels(table, table.find(name, "data.where"))
        keys = [header_key(label) for label in labels.names]
        if absent := [value for value in wanted if header_key(value) not in keys]:
            raise table.error(f"data.where: no row has {name}={absent[0]!r}. Choose from {listing(labels.names, 20)}.")
        table = table.take(
            np.isin(labels.codes, np.flatnonzero(np.isin(keys, [header_key(value) for value in wanted])))
        )
    return table
