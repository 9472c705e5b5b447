"""A first look at a source: its largest file, as it stands."""

from dataclasses import dataclass

from ..._settings import Data
from ..table.files import read_file
from ..table.grids.netcdf import Field, fields_of
from ..table.kinds import kind_of
from ..table.opening import are_grids
from ..table.request import Request
from ..table.shapes.packed import unpacked
from ..table.sources import File, Source, files_of, full_name
from ..table.table import Table, header_key
from .words import USUAL


@dataclass(frozen=True)
class Sample:
    name: str
    files: list[File]
    table: Table | None
    fields: list[Field]  # in place of a table, for NetCDF

    @property
    def kind(self) -> str:
        kinds = {"zip": "Excel", None: "text"}
        return " and ".join(dict.fromkeys(kinds.get(kind := kind_of(file.head), kind) or "" for file in self.files))


def sample_of(source: Source, data: Data) -> Sample:
    files, ids = files_of(source, []), [*data.zone, *data.weather_zone]
    if are_grids(files):
        fields = {field.name: field for file in files for field in fields_of(file, ids)}
        return Sample(full_name(source), files, None, list(fields.values()))
    named = (*ids, *data.period, *data.weather_period, *data.date, data.crop_yield or data.loss, *data.features)
    table = read_file(max(files, key=lambda file: file.size), USUAL | set(map(header_key, named)), data, [])
    return Sample(full_name(source), files, unpacked(table, Request(data.zone, data.period), []), [])
