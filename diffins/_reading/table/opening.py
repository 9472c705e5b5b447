"""From a source to tidy tables. Only a table that lacks a wanted column is reshaped.

Dated weather may come as several tables, each with its own variables, ids and step.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import pandas as pd

from ..._common.errors import InputError, count, listing
from ..._settings import Data, Reading
from ..._settings.group import as_tuple
from ..quantities import quantity_of
from . import reshaping, stacking
from .formats import from_frame, read_file
from .grids import read_grids
from .headers import has_no_header, year_heading
from .request import Request, chosen_rows
from .sources import NETCDF, File, Source, files_of, full_name
from .table import Table, column_labels, header_key


def open_table(source: Source, request: Request, data: Reading, notes: list[str]) -> Table:
    files = [] if isinstance(source, pd.DataFrame) else files_of(source, notes)
    if are_grids(files):
        ((table, _),) = read_grids(files, full_name(source), request, data if isinstance(data, Data) else Data(), notes)
        return table
    if request.places and isinstance(data, Data) and data.polygons and request.places.polygons is None:
        notes.append("data.polygons has no effect, since the weather is not a grid.")
    given = [from_frame(source, "the DataFrame", first_row=0)] if isinstance(source, pd.DataFrame) else files
    tables = read_tables(given, request, notes, data)
    of_zones = [table for table in tables if stacking.describes_zones(table, request)]
    if not of_zones or len(of_zones) == len(tables):
        return as_one_table(tables, request, full_name(source) if files else "", notes, are_files=bool(files))
    others = [table for table in tables if not stacking.describes_zones(table, request)]
    table = as_one_table(others, request, full_name(source), notes, are_files=True)
    by_zone = of_zones[0] if len(of_zones) == 1 else stacking.stacked(of_zones, request, of_zones[0].name)
    return stacking.with_zone_columns(table, by_zone, request, notes)


def read_tables(files: Sequence[File | Table], request: Request, notes: list[str], data: Reading) -> list[Table]:
    found: list[str] = []
    tables = [
        each if isinstance(each, Table) else read_file(each, request.expected, data, found, is_alone=len(files) == 1)
        for each in files
    ]
    if all(has_no_header(table, request.expected) for table in tables):
        raise tables[0].error(
            f"it has no header, since its first row holds {listing(tables[0].headers, 4)}, as the others might. Add a "
            "first row that names each column."
        )
    tables = [reshaping.with_days_as_rows(stacking.unpacked(table, request, found), request, found) for table in tables]
    tables = [reshaping.with_years_as_rows(table, request, found) for table in tables]
    notes += _once_for_all_files(found, len(files))
    return tables


def as_one_table(tables: list[Table], request: Request, name: str, notes: list[str], are_files: bool) -> Table:
    files = len(tables)
    if are_files:
        tables = stacking.those_with_values(tables, request, name, notes)
        tables = stacking.with_ids_from_names(tables, request, name, notes, are_several=files > 1)
    found: list[str] = []
    real = (reshaping.without_unreal_days(table, request, found) for table in tables)
    tables = [reshaping.with_months_as_rows(table, request, found) for table in real]
    notes += _once_for_all_files(found, files)
    table = tables[0] if len(tables) == 1 else stacking.stacked(tables, request, name)
    if not len(table.row_numbers):
        raise table.error("there are no rows below the header. Check that this is the right table.")
    table = chosen_rows(table, request.where, request.is_whole_input)
    return reshaping.with_variables_as_columns(table, request, notes)


def are_grids(files: list[File]) -> bool:
    grids = [file.name for file in files if file.is_grid]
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
    if file.is_grid:
        return {NETCDF}
    try:
        headers = read_file(file, set(), Reading(), []).headers
    except InputError:  # it may need a setting. Its own reading will tell
        return {str(file.path.parent), file.path.suffix}
    return {"a year" if year_heading(header) else header_key(header) for header in headers}


HOURS = re.compile(r"(?i)(hr|hh|hour|hora|heure|stunde|time)\b")  # the heading of a column of times of day
_USUAL_DATES = ("date", "time")
_ROWS_TO_SAMPLE = 50


def open_tables(
    source: Source, request: Request, data: Data, notes: list[str], has_spare_files: bool = False
) -> list[tuple[Table, Request]]:
    """One table for each set of files that hold the same variables, with the part of the request that it meets."""
    parts = as_tuple(source)
    frames = [part for part in parts if isinstance(part, pd.DataFrame)]
    paths = [part for part in parts if not isinstance(part, pd.DataFrame)]
    files = files_of(paths, notes) if paths or not frames else []
    grids = [file for file in files if file.is_grid]
    if len(grids) == len(files) and not frames:
        return read_grids(grids, full_name(paths), request, data, notes)
    names = ["the DataFrame"] if len(parts) == 1 else [f"DataFrame {number + 1}" for number in range(len(frames))]
    given = [from_frame(frame, name, first_row=0) for frame, name in zip(frames, names, strict=False)]
    tables = read_tables([*given, *(file for file in files if not file.is_grid)], request, notes, data)
    tables = [_with_daily_extremes(table, request, data) for table in tables]

    groups, others = _grouped(tables, request) if tables[1:] or grids else ([], [])
    rest = [pattern for pattern in request.values if not any(pattern in own for own, _ in groups)]
    if rest and not grids and (unnamed := [x for x in others if stacking.can_be_reshaped(x, request)]):
        others = [table for table in others if not stacking.can_be_reshaped(table, request)]
        groups, rest = [*groups, (rest, unnamed)], []
    if len(groups) < 2 and not grids and not (has_spare_files and groups and others):
        name = full_name(paths) if paths else "the DataFrames"
        return [(as_one_table(tables, request, name, notes, are_files=bool(files)), request)]

    opened = []
    for patterns, own in groups:
        times = request.times if all(map(own[0].has, request.times)) else [*filter(own[0].has, _USUAL_DATES)][:1]
        part = replace(request, values=patterns, other_ids=data.zone, other_times=times)
        name = own[0].name + f" and {count(len(own) - 1, 'other file')}" * bool(own[1:])
        opened.append((as_one_table(own, part, name, notes, are_files=bool(files)), part))
    left_out = [table.name for table in others]
    if grids and rest:
        part, on_zones = replace(request, values=rest, other_ids=data.zone), data.replace(stations=None)
        opened += read_grids(grids, full_name([file.path for file in grids]), part, on_zones, notes)
    elif rest:
        held = [header for table, _ in opened for header in table.headers]
        raise opened[0][0].error(
            f"neither it nor the other weather has a column {rest[0]!r}. Add a table that has it, or choose "
            f"data.features from {listing(dict.fromkeys(held), 30)}."
        )
    else:
        left_out += [file.name for file in grids]
    if left_out:
        notes.append(f"Left out {count(len(left_out), 'file')} that no feature comes from: {listing(left_out, 4)}.")
    return opened


def _grouped(tables: list[Table], request: Request) -> tuple[list[tuple[list[str], list[Table]]], list[Table]]:
    """Tables that share a variable belong together, with the patterns that they meet. The others hold none."""
    groups: list[tuple[set[str], list[Table]]] = []
    others = []
    for table in tables:
        held = _variables_in(table, request)
        if not held and (named := _variable_in_name(table, request)):
            held, table = {named}, replace(table, has_unnamed_values=True) if table.has(reshaping.UNNAMED) else table
        if not held:
            others.append(table)
            continue
        sharing = [group for group in groups if group[0] & held]
        groups = [group for group in groups if not group[0] & held]
        groups.append((held.union(*(own for own, _ in sharing)), [*(x for _, own in sharing for x in own), table]))
    return [(_patterns_for(held, request), own) for held, own in groups], others


def _patterns_for(names: set[str], request: Request) -> list[str]:
    return list(filter(Table.of_headers(names).holds, request.values))


def _variables_in(table: Table, request: Request) -> set[str]:
    """The wanted ones that head a column, or that a column of variables names."""
    keys = set(map(header_key, (*request.ids_in(table), *request.times_in(table))))
    names = [header for header in table.headers if header_key(header) not in keys]
    lacks_all = len(request.lacking_values(table)) == len(request.values)
    if lacks_all and (value := reshaping.value_column(table, request)):
        naming = reshaping.variable_column(table, request, value)
        names = column_labels(table, naming).names if naming else []
    return {header_key(name) for name in names if _patterns_for({name}, request)}


def _variable_in_name(table: Table, request: Request) -> str | None:
    """Find the variable in a file's name, as in rain.csv or rain/Alder.csv, where the cells are headed only by their
    days or months.
    """
    if not (table.has(reshaping.UNNAMED) or stacking.can_be_reshaped(table, request)):
        return None
    path = PurePath(table.name)
    words = re.findall(r"[^\W_]+", header_key(f"{path.parent.name} {path.name}"))
    named = [key for key in map(header_key, request.values) if key in words]
    return named[0] if len(named) == 1 else None


def _with_daily_extremes(table: Table, request: Request, data: Data) -> Table:
    """`tmax` and `tmin` stand for the one temperature of a table that has several rows a day."""
    wanted = [name for name in request.lacking_values(table) if header_key(name) in ("tmax", "tmin")]
    temperatures = [header for header in table.headers if quantity_of([header], data).role == "temperature"]
    air = [header for header in temperatures if not re.search("(?i)dew|soil", header)]
    if not wanted or len(air) != 1 or request.lacking_times(table):
        return table
    times = request.times_in(table)
    cells = table.take(range(min(len(table.row_numbers), _ROWS_TO_SAMPLE)))[table.find(times[-1])]
    clocks = {re.sub(r"^.*?[ T](?=\d\d?:)", "", cell) for cell in map(str, cells) if ":" in cell}
    if len(clocks) < 2 and not (times[1:] and HOURS.match(times[-1])):
        return table
    for name in wanted:
        table = replace(table.with_column(name, table[air[0]]), remarks=table.remarks | {name: air[0]})
    return table
