"""A first look at a source: the largest of each kind of its files, as it stands."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._common.errors import InputError
from ..._settings import Data
from ..table.files import read_file
from ..table.grids.field import Field
from ..table.grids.reading import fields_of
from ..table.kinds import kind_of
from ..table.opening import are_grids
from ..table.request import Request
from ..table.shapes.ids import unpacked
from ..table.sources import File, Source, files_of, full_name
from ..table.table import Table, header_key
from .words import USUAL

_BYTES, _ROWS = 20_000_000, 200_000
_MOST_KINDS = 10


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


def outcomes_sample(source: Source, data: Data) -> FileSample:
    return _sample(full_name(source), files_of(source, []), data, is_weather=False)


def weather_samples(source: Source, data: Data) -> list[FileSample]:
    """One for each set of files that have the same columns, the largest first."""
    files, kinds = files_of(source, []), dict[tuple[str, ...] | None, list[File]]()
    for file in sorted(files, key=lambda file: -file.size) if files[1:] else ():
        with suppress(InputError):  # train leaves such a file out, or tells what is wrong with it
            head = None if are_grids([file]) else read_file(file.first_rows, _wanted(data), data, [])
            kinds.setdefault(tuple(head.headers) if head else None, []).append(file)
    if len(kinds) < 2:
        return [_sample(full_name(source), files, data, is_weather=True)]
    return [_sample(full_name([x.path for x in own]), own, data, True) for own in list(kinds.values())[:_MOST_KINDS]]


def _wanted(data: Data) -> set[str]:
    keys = (*data.zone, *data.weather_zone, *data.period, *data.weather_period, *data.date)
    return USUAL | set(map(header_key, (*keys, data.crop_yield or data.loss, *data.features)))


def _sample(name: str, files: list[File], data: Data, is_weather: bool) -> FileSample:
    """Weather may be long, and its first rows tell as much as all."""
    if are_grids(files):
        fields = {field.name: field for field in fields_of(files, [*data.zone, *data.weather_zone], data.features)}
        return FileSample(name, files, None, list(fields.values()))
    file = replace(max(files, key=lambda file: file.size), only_first=_BYTES if is_weather else None)
    table = read_file(file, _wanted(data), data, [])
    is_partial = is_weather and (len(table.row_numbers) > _ROWS or (bool(table.delimiter) and file.size > _BYTES))
    if is_partial:
        table = table.take(np.arange(min(len(table.row_numbers), _ROWS)))
    table = replace(table, columns=[table.at(position) for position in range(len(table.headers))])
    return FileSample(name, files, unpacked(table, Request(data.zone, data.period), []), [], is_partial)
