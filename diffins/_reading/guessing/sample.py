"""A first look at a source: its largest file, as it stands."""

from dataclasses import dataclass, replace

import numpy as np

from ..._settings import Data
from ..table.files import read_file
from ..table.grids.field import Field
from ..table.grids.reading import fields_of
from ..table.kinds import kind_of
from ..table.opening import are_grids
from ..table.request import Request
from ..table.shapes.packed import unpacked
from ..table.sources import File, Source, files_of, full_name
from ..table.table import Table, header_key
from .words import USUAL

_BYTES, _ROWS = 20_000_000, 200_000


@dataclass(frozen=True)
class FileSample:
    name: str
    files: list[File]
    table: Table | None
    fields: list[Field]  # in place of a table, for grids
    is_partial: bool = False

    @property
    def kind(self) -> str:
        kinds = {"zip": "Excel", None: "text"}
        return " and ".join(dict.fromkeys(kinds.get(kind := kind_of(file.head), kind) or "" for file in self.files))


def sample_of(source: Source, data: Data, is_weather: bool) -> FileSample:
    """Weather may be long, and its first rows tell as much as all."""
    files, ids = files_of(source, []), [*data.zone, *data.weather_zone]
    if are_grids(files):
        fields = {field.name: field for field in fields_of(files, ids, data.features)}
        return FileSample(full_name(source), files, None, list(fields.values()))
    named = (*ids, *data.period, *data.weather_period, *data.date, data.crop_yield or data.loss, *data.features)
    file = replace(max(files, key=lambda file: file.size), only_first=_BYTES if is_weather else None)
    table = read_file(file, USUAL | set(map(header_key, named)), data, [])
    is_partial = is_weather and (len(table.row_numbers) > _ROWS or (bool(table.delimiter) and file.size > _BYTES))
    if is_partial:
        table = table.take(np.arange(min(len(table.row_numbers), _ROWS)))
    table = replace(table, columns=[table.at(position) for position in range(len(table.headers))])
    return FileSample(full_name(source), files, unpacked(table, Request(data.zone, data.period), []), [], is_partial)
