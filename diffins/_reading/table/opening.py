"""From a source to one tidy `Table`. Only a table that lacks a wanted column is reshaped."""

from collections.abc import Sequence

import pandas as pd

from ..._common.errors import InputError
from ..._settings import Data, Reading
from .files import from_frame, read_file
from .grids import read_grids
from .kinds import GEOTIFF, NETCDF, kind_of
from .period_headers import year_heading
from .request import Request, chosen_rows
from .shapes.ids import describes_zones, unpacked, with_ids_from_names, with_zone_columns
from .shapes.stacking import stacked, those_with_values
from .shapes.variables import with_variables_as_columns
from .shapes.wide import with_days_as_rows, with_months_as_rows, with_years_as_rows, without_unreal_days
from .sources import File, Source, files_of, full_name
from .table import Table, header_key


def open_table(source: Source, request: Request, data: Reading, notes: list[str]) -> Table:
    files = [] if isinstance(source, pd.DataFrame) else files_of(source, notes)
    if are_grids(files):
        ((table, _),) = read_grids(files, full_name(source), request, data if isinstance(data, Data) else Data(), notes)
        return table
    if request.places and isinstance(data, Data) and data.polygons and request.places.polygons is None:
        notes.append("data.polygons has no effect, since the weather is not a grid.")
    given = [from_frame(source, "the DataFrame", first_row=0)] if isinstance(source, pd.DataFrame) else files
    tables = read_tables(given, request, notes, data)
    of_zones = [table for table in tables if describes_zones(table, request)]
    if not of_zones or len(of_zones) == len(tables):
        return as_one_table(tables, request, full_name(source) if files else "", notes, are_files=bool(files))
    others = [table for table in tables if not describes_zones(table, request)]
    table = as_one_table(others, request, full_name(source), notes, are_files=True)
    by_zone = of_zones[0] if len(of_zones) == 1 else stacked(of_zones, request, of_zones[0].name)
    return with_zone_columns(table, by_zone, request, notes)


def read_tables(files: Sequence[File | Table], request: Request, notes: list[str], data: Reading) -> list[Table]:
    found: list[str] = []
    tables = [
        each if isinstance(each, Table) else read_file(each, request.expected, data, found, is_alone=len(files) == 1)
        for each in files
    ]
    tables = [with_days_as_rows(unpacked(table, request, found), request, found) for table in tables]
    tables = [with_years_as_rows(table, request, found) for table in tables]
    notes += _once_for_all_files(found, len(files))
    return tables


def as_one_table(tables: list[Table], request: Request, name: str, notes: list[str], are_files: bool) -> Table:
    files = len(tables)
    if are_files:
        tables = those_with_values(tables, request, name, notes)
        tables = with_ids_from_names(tables, request, name, notes, are_several=files > 1)
    found: list[str] = []
    tables = [with_months_as_rows(without_unreal_days(table, request, found), request, found) for table in tables]
    notes += _once_for_all_files(found, files)
    table = tables[0] if len(tables) == 1 else stacked(tables, request, name)
    if not len(table.row_numbers):
        raise table.error("there are no rows below the header. Check that this is the right table.")
    return with_variables_as_columns(chosen_rows(table, request.where, request.is_whole_input), request, notes)


def are_grids(files: list[File]) -> bool:
    grids = [file.name for file in files if kind_of(file.head) in (NETCDF, GEOTIFF)]
    if 0 < len(grids) < len(files):
        table = next(file.name for file in files if file.name not in grids)
        raise InputError(f"{grids[0]} is a grid and {table} is not. Choose one kind, with a pattern such as '*.nc'.")
    return bool(grids)


def _once_for_all_files(notes: list[str], files: int) -> list[str]:
    """Files from one agency all get the same notes."""
    alike: dict[str, list[str]] = {}
    for note in notes:
        alike.setdefault(note.partition(": ")[2][:24] if files > 1 else note, []).append(note)
    return [first + f" The like holds for {len(rest):,} more." * bool(rest) for first, *rest in alike.values()]


def outcomes_and_weather(paths: list[str]) -> tuple[list[str], list[str] | None]:
    """Split the paths.

    Of a command's many paths, the outcomes are the first ones, for as long as their columns are alike.
    """
    first = _columns_of(paths[0])
    for number in range(1, len(paths)):
        own = _columns_of(paths[number])
        if not (own <= first or first <= own):
            return paths[:number], paths[number:]
    return paths, None


def is_dated_weather(path: str, data: Data) -> bool:
    columns = _columns_of(path)
    is_dated = set(map(header_key, data.date)) <= columns or bool(columns & {NETCDF, "date", "time"})
    return is_dated and header_key(data.crop_yield or data.loss) not in columns


def _columns_of(path: str) -> set[str]:
    file = files_of(path, [])[0]
    if are_grids([file]):
        return {NETCDF}
    try:
        headers = read_file(file, set(), Reading(), []).headers
    except InputError:  # it may need a setting. Its own reading will tell
        return {str(file.path.parent), file.path.suffix}
    return {"a year" if year_heading(header) else header_key(header) for header in headers}
