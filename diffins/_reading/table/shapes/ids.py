"""Ids and facts of zones that stand elsewhere than in a column of their own.

Several ids may share one column, as in Eurostat's tables. Where there is a file for each site, state or year, only its
name may give the id. And a file with a row for each zone may lie beside files that have a row for each period.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ...._common.errors import count, listing
from ..labels import column_labels, read_ids
from ..period_headers import month_headings
from ..request import Request
from ..sources import SUFFIX
from ..table import ROWS_OF_A_FILE, Table, header_key, tidy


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
    is_uneven = np.array([*(len(each) != len(names) for each in parts), True])[labels.codes]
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
    ends = (
        leading > 1 and header_key(pieces[0][0]) in outcome_words,
        trailing > 1 and header_key(pieces[0][-1]) in outcome_words,
    )
    return cut(2 * ends[0], 2 * ends[1])


def describes_zones(table: Table, request: Request) -> bool:
    has_rows_by_period = not request.lacking_times(table) or len(request.lacking_values(table)) < len(request.values)
    is_wanted = request.places is None and any(map(table.has, request.optional))
    return is_wanted and not has_rows_by_period and not request.lacking_ids(table)


def with_zone_columns(table: Table, of_zones: Table, request: Request, notes: list[str]) -> Table:
    """Each row gets the wanted columns that it lacks from its zone's row."""
    ids, known = (read_ids(x, [x.find(name, "data.zone") for name in request.ids]) for x in (table, of_zones))
    repeated = pd.Index(known.codes).duplicated()
    of_zones.refuse(repeated, of_zones.find(request.ids[0], None), "That zone already has a row. Keep one.")
    row = pd.Index(known.per_row()).get_indexer(pd.Index(ids.per_row()))
    if lacking := [ids.names[code] for code in np.unique(ids.codes[row < 0])]:
        message = f"it has no row for {count(len(lacking), 'zone')} of {table.name}: {listing(lacking)}."
        if (row < 0).all():
            raise of_zones.error(f"{message} Spell the ids alike in both.")
        notes.append(f"{of_zones.name}: {message} They get no contract.")
    table, of_zones = table.take(row >= 0), of_zones.take(row[row >= 0])
    headers = [of_zones.find(name, None) for name in request.optional if of_zones.has(name) and not table.has(name)]
    for header in headers:
        table = table.with_column(header, of_zones[header])
    files = list(table.files or [table.name])
    numbers = of_zones.row_numbers + np.int64(len(files) * ROWS_OF_A_FILE)
    table = replace(
        table, row_numbers=table.row_numbers.astype(np.int64), files=[*files, *(of_zones.files or [of_zones.name])]
    )
    return replace(table, own_rows=table.own_rows | dict.fromkeys(headers, numbers))
