"""What a reader wants of a table: where its header is, what shape it must be given, and which rows to keep."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._common.errors import InputError, listing
from .table import Table, column_labels, header_key

COORDINATE_SPELLINGS = (("lat", "latitude"), ("lon", "longitude", "long", "lng"))


class WeatherIsDated(InputError):
    """The outcomes are by year, and the weather by date."""


@dataclass(frozen=True)
class Places:
    """The zones that weather is wanted for."""

    names: Sequence[str]
    coordinates: np.ndarray | None = None
    polygons: Mapping[str, Any] | None = None  # as GeoJSON geometries


@dataclass(frozen=True)
class Request:
    ids: Sequence[str]
    times: Sequence[str] = ()
    values: Sequence[str] = ()  # names or globs of number columns
    optional: Sequence[str] = ()  # number columns that may be in this table or in another
    units: Sequence[str] = ()  # any further id column
    other_ids: Sequence[str] = ()  # the names that serve where the table lacks `ids`
    other_times: Sequence[str] = ()
    where: Sequence[tuple[str, Sequence[str]]] = ()
    is_whole_input: bool = False  # whether `where` can mean no other table
    is_dated: bool = False
    places: Places | None = field(default=None, repr=False)  # given only for weather
    stations: Sequence[str] = field(default=(), repr=False)  # that the weather may be given for, in their place

    @property
    def expected(self) -> set[str]:
        keys = (*self.ids, *self.times, *self.other_ids, *self.other_times)
        return set(map(header_key, (*keys, *(self.values or self.optional))))

    def ids_in(self, table: Table) -> Sequence[str]:
        return table.headers[:1] if table.is_from_netcdf else _present(table, self.ids, self.other_ids)

    def times_in(self, table: Table) -> Sequence[str]:
        return table.headers[1:2] if table.is_from_netcdf else _present(table, self.times, self.other_times)

    def lacking_ids(self, table: Table) -> list[str]:
        return [name for name in self.ids_in(table) if not table.has(name)]

    def lacking_times(self, table: Table) -> list[str]:
        return [name for name in self.times_in(table) if not table.has(name)]

    def lacking_values(self, table: Table) -> list[str]:
        return [name for name in self.values if not table.holds(name)]

    def named_columns(self, table: Table) -> set[str]:
        """The table's headers that are asked for by their very name."""
        names = (*self.ids_in(table), *self.times_in(table), *self.units, *self.values, *self.optional)
        keys = set(map(header_key, (*names, *(name for name, _ in self.where))))
        return {header for header in table.headers if header_key(header) in keys}


def _present(table: Table, own: Sequence[str], other: Sequence[str]) -> Sequence[str]:
    return own if own and (all(map(table.has, own)) or not other or not all(map(table.has, other))) else other


def chosen_rows(table: Table, where: Sequence[tuple[str, Sequence[str]]], required: bool) -> Table:
    """Keep the rows that `data.where` names.

    Unless `required`, a column that this table lacks is taken to be another table's.
    """
    for name, wanted in where:
        if not required and not table.has(name):
            continue
        labels = column_labels(table, header := table.find(name, "data.where"))
        keys = [header_key(label) for label in labels.names]
        if absent := [value for value in wanted if header_key(value) not in keys]:
            raise table.error(f"data.where: no row has {name}={absent[0]!r}. Choose from {listing(labels.names, 20)}.")
        is_wanted = np.isin(keys, [header_key(value) for value in wanted])
        table = replace(table.take(labels.spread(is_wanted, False)), chosen_by=(*table.chosen_by, header))
    return table


def refuse_idle_filters(where: Sequence[tuple[str, Sequence[str]]], table: Table, elsewhere: Sequence[str]) -> None:
    """A misspelt column would else keep every row of both tables."""
    used = set(map(header_key, (*table.chosen_by, *elsewhere)))
    for name, _ in where:
        if header_key(name) not in used:
            table.find(name, "data.where")


def where_setting(chosen: Mapping[str, str | Sequence[str]]) -> str:
    """Spell `data.where` as it is typed, for a message."""

    def typed(text: str | Sequence[str]) -> str:
        if not isinstance(text, str):
            return typed(text[0]) if len(text) == 1 else f"[{','.join(map(typed, text))}]"
        return f'"{text}"' if re.search(r"[^\w ]", text) else text

    return "data.where={" + ",".join(f"{typed(name)}:{typed(value)}" for name, value in chosen.items()) + "}"
