"""A user's zones and where they lie."""

import numpy as np
import pandas as pd

from .._common.errors import announce
from .._reading.table import Source
from .._reading.table.labels import read_ids
from .._reading.table.numbers import read_numbers
from .._reading.table.opening import open_table
from .._reading.table.request import COORDINATE_SPELLINGS, Request
from .._reading.table.table import Table
from .settings import ZoneColumns

_SAME_PLACE = 0.05  # degrees, so that one place may be rounded in two ways
_ORDER = "data.coordinates takes latitude, then longitude, both in degrees."


def read_places(source: Source, data: ZoneColumns) -> pd.DataFrame:
    """By zone: lat and lon. A zone may have many rows, as in a table of yields."""
    notes: list[str] = []
    spellings = [(name,) for name in data.coordinates] if data.coordinates else COORDINATE_SPELLINGS
    optional = [name for names in spellings for name in names]
    request = Request(data.zone, optional=optional, where=data.where, is_whole_input=True)
    table = open_table(source, request, data, notes)

    keys = [table.find(name, "data.zone") for name in data.zone]
    zones = read_ids(table, keys)
    table.refuse(zones.codes < 0, keys[0], "Every zone needs its whole id. Fill it in, or remove the row.")
    table.refuse(_matches(table, keys[0], r"(sub|grand )?totals?"), keys[0], "That is no zone. Remove the row.")

    headers = [table.find(next(filter(table.has, names), names[0]), "data.coordinates") for names in spellings]
    rows = _degrees(table, headers, data, notes)
    places = rows.groupby(zones.codes).median()
    for header, axis in zip(headers, rows, strict=True):
        own, usual = rows[axis].to_numpy(), places[axis].to_numpy()[zones.codes]
        table.refuse(np.isnan(usual), header, "No row says where that zone lies. Fill it in, or remove the row.")
        remedy = "Correct it, or name all the columns of the id in data.zone."
        table.refuse(np.abs(own - usual) > _SAME_PLACE, header, f"Another row puts that zone elsewhere. {remedy}")
    announce(notes)
    return places.set_axis(pd.Index(zones.names, name="zone"))


def _degrees(table: Table, headers: list[str], data: ZoneColumns, notes: list[str]) -> pd.DataFrame:
    if headers[0].lower() in COORDINATE_SPELLINGS[1] or headers[0] == headers[1]:
        raise table.error(f"{headers[0]!r} cannot hold the latitude. {_ORDER}")
    for header in headers:  # read as a status flag, the letter would be dropped, and the hemisphere with it
        remedy = "Write plain decimal degrees, with a minus sign for south and west."
        table.refuse(_matches(table, header, r".*\d\W*[nsewo]"), header, remedy)
    values = read_numbers(table, headers, data, notes)
    for header, column, limit in zip(headers, values.T, (90, 360), strict=True):
        table.refuse(np.abs(column) > limit, header, _ORDER)
    remedy = "Give the zone's place, or remove the row."
    table.refuse((values == 0).all(axis=1), headers[0], f"0° north, 0° east is open sea. {remedy}")
    return pd.DataFrame(values, columns=["lat", "lon"])


def _matches(table: Table, header: str, pattern: str) -> np.ndarray:
    return table[header].astype(str).str.strip().str.fullmatch(pattern, case=False).to_numpy(bool)
