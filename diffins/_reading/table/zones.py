"""A table that only says which zones there are, for a predictor that needs no outcomes."""

import numpy as np

from ..._common.errors import InputError, listing
from ..._settings import Data
from .history import with_values
from .labels import Labels, read_ids
from .opening import open_table
from .period_headers import year_heading
from .request import Request
from .rows import Rows
from .sources import Source


def read_zones(source: Source, data: Data, notes: list[str]) -> Rows | None:
    """One row for each zone, with no period yet. None if the table or the settings speak of outcomes."""
    if data.crop_yield or data.loss != "loss" or not data.coordinates or not data.date:
        return None
    named = {axis: (name, "data.coordinates") for axis, name in zip(("lat", "lon"), data.coordinates, strict=True)}
    named |= {"exposure": (data.exposure, "data.exposure")} if data.exposure else {}
    request = Request(data.zone, optional=[name for name, _ in named.values()], where=data.where, is_whole_input=True)
    table = open_table(source, request, data, notes)
    if table.has(data.loss) or any(year_heading(header) for header in table.headers):
        return None
    if data.unit or data.weight:
        raise InputError(
            "data.unit and data.weight need outcomes. Leave them out, or name data.loss or data.crop_yield."
        )
    keys = [table.find(name, "data.zone") for name in data.zone]
    zones = read_ids(table, keys)
    table.refuse(zones.codes < 0, keys[0], "Every zone needs its whole id.")
    rows = Rows(table, zones, Labels(0 * zones.codes, []), np.zeros(0), [], None)
    rows = with_values(rows, keys, named, data, notes, with_features=False)
    used = [*keys, *(table.find(*pair) for pair in named.values())]
    used += [table.find(name, None) for name in (*(data.season_columns or ()), "season") if table.has(name)]
    if unused := [name for name in table.headers if name not in used]:
        notes.append(
            f"{table.name} is read as a list of zones with no outcomes, so {listing(unused)} are not used. If one of "
            "them holds yields or losses, name it with data.crop_yield or data.loss."
        )
    return rows
