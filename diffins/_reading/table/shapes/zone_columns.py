"""A file with a row for each zone, such as one of coordinates, beside files that have a row for each period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...._common.errors import count, listing
from ..labels import read_ids
from ..request import Request
from ..table import ROWS_OF_A_FILE, Table


def describes_zones(table: Table, request: Request) -> bool:
    has_rows_by_period = not request.lacking_times(table) or len(request.lacking_values(table)) < len(request.values)
    is_wanted = request.places is None and any(map(table.has, request.optional))
    return is_wanted and not has_rows_by_period and not request.lacking_ids(table)


def with_zone_columns(table: Table, of_zones: Table, request: Request, notes: list[str]) -> Table:
    """Each row gets the wanted columns that it lacks from its zone's row."""
    ids, known = (read_ids(x, [x.find(name, "data.zone") for name in request.ids]) for x in (table, of_zones))
    repeated = pd.Index(known.codes).duplicated()
    of_zones.refuse(repeated, of_zones.find(request.ids[0], None), "That zone already has a row. Keep one.")
    row = pd.Index(known.per_row()).get_indexer(pd.Index(ids.per_row()))
    if lacking := [ids.names[code] for code in np.unique(ids.codes[row < 0])]:
        message = f"it has no row for {count(len(lacking), 'zone')} of {table.name}: {listing(lacking)}."
        if (row < 0).all():
            raise of_zones.error(f"{message} Spell the ids alike in both.")
        notes.append(f"{of_zones.name}: {message} They get no contract.")
    table, of_zones = table.take(row >= 0), of_zones.take(row[row >= 0])
    headers = [of_zones.find(name, None) for name in request.optional if of_zones.has(name) and not table.has(name)]
    for header in headers:
        table = table.with_column(header, of_zones[header])
    files = list(table.files or [table.name])
    numbers = of_zones.row_numbers + np.int64(len(files) * ROWS_OF_A_FILE)
    table = replace(
        table, row_numbers=table.row_numbers.astype(np.int64), files=[*files, *(of_zones.files or [of_zones.name])]
    )
    return replace(table, own_rows=table.own_rows | dict.fromkeys(headers, numbers))
