"""The names that a table gives its zones or stations, beside their ids."""

from collections.abc import Sequence

import pandas as pd

from .labels import Labels, column_labels
from .table import Table, header_key


def names_in(table: Table, ids: Labels, id_columns: Sequence[str], kind: str) -> dict[str, str]:
    """From a column such as `county_name`, `zone name` or `name`, if it has one text for each id."""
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
