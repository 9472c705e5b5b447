"""Gridded weather, reduced to a table with a row for each zone and date. Memory follows the zones, not the grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from ...._common.errors import InputError, count, listing
from ...._settings import Data
from ..request import Places, Request, WeatherIsDated
from ..sources import GEOTIFF, File, refuse_too_many_rows
from ..table import Table, header_key
from .cells import DEGREES, GridCells, at_coordinates, over_polygons, read_polygons, transformed
from .field import Field, features_of
from .geotiff import fields_of_tiffs
from .netcdf import fields_of_netcdf
from .series import Variable, area_of, tiles_of

_MOST_VALUES = 50_000_000_000


def read_grids(
    files: list[File], source: str, request: Request, data: Data, notes: list[str]
) -> list[tuple[Table, Request]]:
    """A table for the variables of each step, with the part of the request that it meets. Yearly ones make one."""
    variables = _variables(files, source, request, data)
    if not (request.is_dated or all(variable.is_yearly for variable in variables)):
        raise WeatherIsDated(f"{source} has several values a year. Name its time with data.date.")
    by_step: dict[int, list[Variable]] = {}
    for variable in variables:
        by_step.setdefault(max(variable.spacing.days, 1) if request.is_dated else 0, []).append(variable)
    tables = [_read(own, source, request, data, notes) for own in by_step.values()]
    return [(table, replace(request, values=table.headers[2:]) if tables[1:] else request) for table in tables]


def _read(variables: list[Variable], source: str, request: Request, data: Data, notes: list[str]) -> Table:
    fields = [field for variable in variables for field in variable.fields]
    is_gridded = len(fields[0].space) == 2
    places = _places(fields[0], request, data, notes) if is_gridded else Places(*fields[0].space.values())
    refuse_too_many_rows(f"{source}, as a table,", len(places.names) * variables[0].times.normalize().nunique())
    cells = _cells_of_each(fields, places, source)
    found: list[str] = []
    features: dict[str, pd.DataFrame] = {}
    for variable in variables:
        features |= variable.by_date([cells.get(id(field)) for field in variable.fields], len(places.names), found)
        found += variable.first.remarks
        notes += [f"{source}, {variable.first.name!r}: {remark}" for remark in sorted(variable.remarks)]
    notes += [f"{source}: {note}" for note in (" ".join(found), *_doubts(list(cells.values()), places)) if note]

    inside = np.any([each.is_inside for each in cells.values()] or [np.ones(len(places.names))], axis=0)
    table = _as_table(features, np.array(places.names, object), inside, request)
    units = {name: variable.unit for variable in variables for name in variable.names if variable.unit}
    chosen_by = tuple({dimension for field in fields for dimension in field.others})
    quantities = {name: variable.quantity_of(name) for variable in variables for name in variable.names}
    return replace(table, name=source, units=units, quantities=quantities, chosen_by=chosen_by, is_from_grid=is_gridded)


def fields_of(files: list[File], ids: Sequence[str], wanted: Sequence[str]) -> list[Field]:
    tiffs = [file for file in files if file.kind == GEOTIFF]
    found = [field for file in files if file.kind != GEOTIFF for field in fields_of_netcdf(file, ids)]
    return found + (fields_of_tiffs(tiffs, wanted) if tiffs else [])


def _variables(files: list[File], source: str, request: Request, data: Data) -> list[Variable]:
    fields: dict[str, list[Field]] = {}
    for field in fields_of(files, [*request.ids, *request.other_ids], request.values):
        if request.places is None and len(field.space) == 2:
            raise InputError(f"{field.file.name} is a grid. Give it as the weather, after a table of outcomes.")
        fields.setdefault(field.name, []).append(field)
    features = features_of(request.values, {name: own[0] for name, own in fields.items()}, data, source)
    known = set(map(header_key, (*fields, *features)))
    if strays := [x for x in (*(data.accumulated or ()), *dict(data.units)) if header_key(x) not in known]:
        raise InputError(f"data.accumulated or data.units names {strays[0]!r}. Use some of {listing(features)}.")
    by_variable: dict[str, dict] = {}
    for name, (variable, extreme) in features.items():
        by_variable.setdefault(variable, {})[name] = extreme
    return [Variable(fields[variable], extremes, data) for variable, extremes in by_variable.items()]


def _places(field: Field, request: Request, data: Data, notes: list[str]) -> Places:
    places = request.places or Places([])
    if data.stations is not None:
        raise InputError(
            f"{field.file.name} is a grid, so it has no stations. Leave data.stations out, or give a table."
        )
    # A run on dated weather brings its own copy. One on a grid of yearly values reads the file again to pay.
    if places.polygons is None and data.polygons:
        ids = [*request.ids, *request.other_ids]
        return replace(places, polygons=read_polygons(data.polygons, places.names, ids, notes))
    if places.polygons is None and places.coordinates is None:
        raise InputError(
            f"{field.file.name} is a grid, and nothing says where the zones lie on it. Train with "
            "'data.coordinates=[lat,lon]', or add data.polygons=FILE.geojson."
        )
    return places


def _cells_of_each(fields: list[Field], places: Places, source: str) -> dict[int, GridCells]:
    """Find each field's cells, by the field's identity. Files on one grid share their cells."""
    by_grid: dict[tuple, GridCells] = {}
    found = {}
    for field in fields:
        axes = list(field.space.values())
        if len(axes) != len(fields[0].space) or (len(axes) == 1 and axes[0] != places.names):
            raise field.error(f"has other places than {fields[0].file.name}. Give every file the same ones, in order.")
        if len(axes) == 1:
            continue
        if (key := (field.projection, *(axis.tobytes() for axis in axes))) not in by_grid:
            by_grid[key] = _cells(field, places)
        found[id(field)] = by_grid[key]
    size = sum(len(x.times) * sum(map(area_of, tiles_of(x, found[id(x)]))) for x in fields if id(x) in found)
    if size > _MOST_VALUES:
        raise InputError(
            f"{source} has {size:,} values around the zones, and the limit is {_MOST_VALUES:,}. Keep only the "
            "season's months, or use daily values or a coarser grid."
        )
    return found


def _cells(field: Field, places: Places) -> GridCells:
    lat, lon = field.space.values()
    project = None
    if field.projection:
        project = partial(transformed, source=DEGREES, target=field.projection, name=field.file.name)
    if places.polygons is not None:
        cells = over_polygons(lat, lon, places.names, places.polygons, project)
    else:
        assert places.coordinates is not None
        cells = at_coordinates(lat, lon, places.coordinates, project)
    if not cells.is_inside.any():
        if field.projection:
            corners = np.array([[lon[0], lat[0]], [lon[-1], lat[-1]]])
            lon, lat = transformed(corners, field.projection, DEGREES, field.file.name).T
        raise InputError(
            f"{field.file.name}: no zone lies on this grid, which runs from {lat.min():g} to {lat.max():g} in latitude "
            f"and {lon.min():g} to {lon.max():g} in longitude. Check that the two are not swapped."
        )
    return cells


def _doubts(cells: list[GridCells], places: Places) -> list[str]:
    if not cells:
        return []
    doubt = "the grid covers only a part" if places.polygons else "the own cell is masked, so the nearest serves"
    found = {
        "there is no weather off the grid": ~np.all([each.is_inside for each in cells], axis=0),
        doubt: np.any([each.is_doubtful for each in cells], axis=0),
    }
    zones = {text: np.array(places.names)[flags] for text, flags in found.items() if flags.any()}
    return [f"for {count(len(own), 'zone')}, {text}: {listing(own)}." for text, own in zones.items()]


def _as_table(features: dict[str, pd.DataFrame], zones: np.ndarray, inside: np.ndarray, request: Request) -> Table:
    if not request.is_dated:
        features = {name: frame.set_axis(frame.index.year) for name, frame in features.items()}
    dates = reduce(pd.Index.union, (frame.index for frame in features.values()))
    columns = [
        pd.Series(pd.Categorical(zones[inside])).repeat(len(dates)),
        pd.Series(np.tile(dates, inside.sum())),
        *(pd.Series(frame.reindex(dates).to_numpy().T[inside].ravel()) for frame in features.values()),
    ]
    headers = [request.ids[0], *request.times[:1], *features]
    return Table("", headers, columns, np.full(len(columns[0]), -1, np.int8), is_from_netcdf=True)
