"""Several files as one table, and ids that stand elsewhere than in a column of their own.

Several ids may share one column, as in Eurostat's tables. Where there is a file for each site, state or year, only its
name may give the id. And a file with a row for each zone may lie beside files that have a row for each period.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ..._common.errors import InputError, count, listing
from .features import is_about_accumulation, is_flag_column
from .headers import month_headings
from .request import Request
from .reshaping import value_column, variable_column
from .sources import SUFFIX, refuse_too_many_rows
from .table import ROWS_OF_A_FILE, Table, column_labels, header_key, joined, read_ids, tidy


def can_be_reshaped(table: Table, request: Request) -> bool:
    """Into one that has a column for each variable."""
    if table.has_unnamed_values or month_headings(table.headers):
        return True
    return bool((value := value_column(table, request)) and variable_column(table, request, value))


def those_with_values(tables: list[Table], request: Request, source: str, notes: list[str]) -> list[Table]:
    """An agency's archive also holds lists of codes and flags."""
    if len(tables) == 1 or not request.values:
        return tables

    def by_name(table: Table) -> bool:
        return len(request.lacking_values(table)) < len(request.values)

    holds = by_name if any(map(by_name, tables)) else partial(can_be_reshaped, request=request)
    kept = [holds(table) and len(table.row_numbers) > 0 for table in tables]
    if any(kept) and not all(kept):
        others = [table.name for table, is_kept in zip(tables, kept, strict=True) if not is_kept]
        notes.append(
            f"{source}: left out {count(len(others), 'file')} with no rows of {listing(request.values, 3)}: "
            f"{listing(others, 4)}."
        )
    return [table for table, is_kept in zip(tables, kept, strict=True) if is_kept or not any(kept)]


def stacked(tables: list[Table], request: Request, name: str) -> Table:
    refuse_too_many_rows(name, sum(len(table.row_numbers) for table in tables))
    tables = _with_every_flag_column(tables)
    positions = [{header_key(header): n for n, header in enumerate(table.headers) if header} for table in tables]
    shared = set(positions[0]).intersection(*positions)
    for table in {tuple(table.headers): table for table in tables}.values():
        needed = request.named_columns(table).union(*map(table.matching, request.values))
        for header in sorted(needed):
            if header_key(table.find(header)) not in shared:
                lacking = next(other for other in tables if not other.has(header))
                raise lacking.error(
                    f"it has no column {header!r}, which {table.name} has. Files that are read together need the "
                    "same columns: add it, or leave that file out."
                )
    keys = [key for key in positions[0] if key in shared]
    # A delimiter other than the comma leaves the decimal mark in doubt.
    delimiters = sorted({table.delimiter for table in tables if table.delimiter}, key=lambda mark: mark == ",")
    return Table(
        name,
        [tables[0].headers[positions[0][key]] for key in keys],
        [joined([table.at(own[key]) for table, own in zip(tables, positions, strict=True)]) for key in keys],
        np.concatenate([table.row_numbers + np.int64(n * ROWS_OF_A_FILE) for n, table in enumerate(tables)]),
        delimiters[0] if delimiters else None,
        files=[table.name for table in tables],
        units=_common_units(tables),
        gap_codes=tuple({code for table in tables for code in table.gap_codes}),
        trace_codes={name: code for table in tables for name, code in table.trace_codes.items()},
        remarks={name: text for table in tables for name, text in table.remarks.items()},
        has_unnamed_values=all(table.has_unnamed_values for table in tables),
    )


def _with_every_flag_column(tables: list[Table]) -> list[Table]:
    """A column that only some files have is left out, but what it says of their values must not be."""
    headers = {header for table in tables for header in table.headers}
    for header in sorted(name for name in headers if is_flag_column(name) or is_about_accumulation(name)):
        blank = pd.Series([None], dtype="str")
        tables = [x if x.has(header) else x.with_column(header, blank.repeat(len(x.row_numbers))) for x in tables]
    return tables


def _common_units(tables: list[Table]) -> dict[str, str]:
    first: dict[str, Table] = {}
    for table in tables:
        for column, unit in table.units.items():
            if table.has(column) or table.has_unnamed_values:
                other = first.setdefault(column, table)
                if unit != other.units[column]:
                    raise InputError(
                        f"{table.name} gives {column!r} in {unit}, and {other.name} in {other.units[column]}. "
                        "Convert them to one unit."
                    )
    return {column: table.units[column] for column, table in first.items()}


def unpacked(table: Table, request: Request, notes: list[str]) -> Table:
    named = (*request.ids_in(table), *request.times_in(table), *request.units, *(name for name, _ in request.where))
    lacking = {header_key(name) for name in named if not table.has(name)}
    for header in table.headers:
        ids, backslash, _ = header.partition("\\")  # what follows names the other columns
        mark = next((mark for mark in ",;|" if mark in ids), ",")
        names = [name.strip() for name in ids.split(mark)]
        if header in request.named_columns(table) or not (backslash or len(names) > 1):
            continue
        if lacking & set(map(header_key, names)) or (lacking and re.search(r"(?i)\\time", header)):
            notes.append(f"{table.name}: the column {header!r} is split into {listing(names)}.")
            return _split(table, header, names, mark)
    return table


def _split(table: Table, header: str, names: list[str], mark: str) -> Table:
    labels = column_labels(table, header)
    parts = [label.split(mark) if len(names) > 1 else [label] for label in labels.names]
    is_uneven = labels.spread((len(each) != len(names) for each in parts), True)
    table.refuse(is_uneven, header, f"Its heading names {len(names)} ids, with {mark!r} between them. Mend the cell.")
    split = [pd.Series(texts, dtype="category").iloc[labels.codes] for texts in zip(*parts, strict=True)]
    at = table.headers.index(header)
    headers, columns = list(table.headers), list(table.columns)
    headers[at : at + 1], columns[at : at + 1] = names, split
    return replace(table, headers=headers, columns=columns) if parts else table


_YEAR = re.compile(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)")
_BETWEEN_WORDS = "_-. /"
_SEPARATOR = re.compile(r"([_\-. /]+)")


def with_ids_from_names(
    tables: list[Table], request: Request, source: str, notes: list[str], are_several: bool
) -> list[Table]:
    paths = [PurePath(table.name.partition(", sheet ")[0]) for table in tables]
    shared = len(os.path.commonprefix([path.parent.parts for path in paths]))
    tables = [_with_folder_keys(table, path, shared, request) for table, path in zip(tables, paths, strict=True)]
    if not any(request.lacking_ids(table) or request.lacking_times(table) for table in tables):
        return tables
    if not (are_several or request.places):  # a lone table of outcomes more likely has its column misnamed
        return tables
    names = [SUFFIX.sub("", "/".join(path.parts[shared:])) for path in paths]

    for number, (table, name) in enumerate(zip(tables, names, strict=True)):
        if year := _year_of(table, name, request):
            tables[number] = _with_constant(table, request.lacking_times(table)[0], year)
            names[number] = name.replace(year, "")
            notes += [f"{source}: each file's year is taken from its name, as {year} from {name!r}."] * (number == 0)
    known = {*request.places.names, *request.stations} if request.places else set()
    ids = _ids_of([tidy(name).strip(_BETWEEN_WORDS) for name in names], known, request.values)
    taken: list[str] = []
    for number, (table, own) in enumerate(zip(tables, ids, strict=True)):
        if len(lacking := request.lacking_ids(table)) == 1 and own and (are_several or own in known):
            tables[number], taken = _with_constant(table, lacking[0], own), [*taken[:4], own]
            column = lacking[0]
    if taken:
        notes.append(f"{source}: there is no column {column!r}, so it is taken from file names: {listing(taken[:3])}.")
    return tables


def _with_folder_keys(table: Table, path: PurePath, shared: int, request: Request) -> Table:
    """Folders named as in zone=01001, which is how a partitioned table is stored. The values stay text."""
    asked = request.expected | set(map(header_key, (*request.units, *request.optional, *dict(request.where))))
    for depth, (key, equals, value) in enumerate(part.partition("=") for part in path.parent.parts):
        if equals and not table.has(key) and (depth >= shared or header_key(key) in asked):
            table = _with_constant(table, key, unquote(value).replace("__HIVE_DEFAULT_PARTITION__", ""))
    return table


def _with_constant(table: Table, header: str, text: str) -> Table:
    codes = np.zeros(len(table.row_numbers), np.int8)
    return table.with_column(header, pd.Series(pd.Categorical.from_codes(codes, [text])))


def _year_of(table: Table, name: str, request: Request) -> str | None:
    years = set(_YEAR.findall(name))
    if len(request.lacking_times(table)) != 1 or len(years) != 1 or table.has("year"):
        return None
    is_whole_date = request.is_dated and len(request.times_in(table)) == 1 and not month_headings(table.headers)
    return None if is_whole_date else years.pop()


def _ids_of(names: list[str], known: set[str], values: Sequence[str]) -> list[str]:
    """The whole names, or without words that all of them start or end with where that gives more `known` ids."""
    pieces = [_SEPARATOR.split(name) for name in names]  # words, with the separators between them
    leading, trailing = (len(os.path.commonprefix([own[::way] for own in pieces])) for way in (1, -1))

    def cut(start: int, end: int) -> list[str]:
        return ["".join(own[start : len(own) - end]) for own in pieces]

    if known:
        options = (cut(start, end) for start in range(0, leading + 1, 2) for end in range(0, trailing + 1, 2))
        return max(options, key=lambda ids: (sum(own in known for own in ids), sum(map(len, ids))))
    outcome_words = {"yields", *map(header_key, values)}
    starts_so = leading > 1 and header_key(pieces[0][0]) in outcome_words
    ends_so = trailing > 1 and header_key(pieces[0][-1]) in outcome_words
    return cut(2 * starts_so, 2 * ends_so)


def describes_zones(table: Table, request: Request) -> bool:
    has_rows_by_period = not request.lacking_times(table) or len(request.lacking_values(table)) < len(request.values)
    is_wanted = request.places is None and any(map(table.has, request.optional))
    return is_wanted and not has_rows_by_period and not request.lacking_ids(table)


def with_zone_columns(table: Table, of_zones: Table, request: Request, notes: list[str]) -> Table:
    """Each row gets the wanted columns that it lacks from its zone's row."""
    ids, known = (read_ids(x, x.find_all(request.ids, "data.zone")) for x in (table, of_zones))
    repeated = pd.Index(known.codes).duplicated()
    of_zones.refuse(repeated, of_zones.find(request.ids[0]), "That zone already has a row. Keep one.")
    row = pd.Index(known.per_row()).get_indexer(pd.Index(ids.per_row()))
    if lacking := [ids.names[code] for code in np.unique(ids.codes[row < 0])]:
        message = f"it has no row for {count(len(lacking), 'zone')} of {table.name}: {listing(lacking)}."
        if (row < 0).all():
            raise of_zones.error(f"{message} Spell the ids alike in both.")
        notes.append(f"{of_zones.name}: {message} They get no contract.")
    table, of_zones = table.take(row >= 0), of_zones.take(row[row >= 0])
    headers = [of_zones.find(name) for name in request.optional if of_zones.has(name) and not table.has(name)]
    for header in headers:
        table = table.with_column(header, of_zones[header])
    files = list(table.files or [table.name])
    numbers = of_zones.row_numbers + np.int64(len(files) * ROWS_OF_A_FILE)
    files, own_rows = [*files, *(of_zones.files or [of_zones.name])], table.own_rows | dict.fromkeys(headers, numbers)
    return replace(table, row_numbers=table.row_numbers.astype(np.int64), files=files, own_rows=own_rows)
