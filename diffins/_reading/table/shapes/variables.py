"""A row for each variable, with its name in one column and its value in another, turned into a column for each."""

import fnmatch
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._common.errors import listing
from ..features import is_about_accumulation, is_flag_column
from ..labels import Labels, column_labels, few_labels, relabel
from ..quantities import mixed_units
from ..request import Request
from ..table import Table, header_key
from .wide import UNNAMED

_VALUES = re.compile(r"(obs_|data_)?(value|valor|valeur|wert|val)")
_VARIABLES = re.compile(r"(parameter|variable|element|indicator|series|data item|datatype|variável)( name)?")
_MOST_VARIABLES = 2000


def with_variables_as_columns(table: Table, request: Request, notes: list[str]) -> Table:
    if not (lacking := request.lacking_values(table)) or request.lacking_ids(table) or request.lacking_times(table):
        return table
    if (value := value_column(table, request)) and (naming := variable_column(table, request, value)):
        return _pivoted(table, request, naming, value, notes)
    if table.has_unnamed_values and len(lacking) == 1 and value == UNNAMED and not re.search(r"[*?\[]", lacking[0]):
        notes.append(f"{table.name}: the cells under the periods are taken to be {lacking[0]!r}.")
        return replace(table, headers=[lacking[0] if header == UNNAMED else header for header in table.headers])
    return table


def value_column(table: Table, request: Request) -> str | None:
    """One that is so named, or else the only column of numbers that is not asked for."""
    named = request.named_columns(table)
    found = [header for header in table.headers if _VALUES.fullmatch(header_key(header))]
    found = found or [header for header in table.headers if header not in named and table.holds_numbers(header)]
    return found[0] if len(found) == 1 and found[0] not in named else None


def variable_column(table: Table, request: Request, value: str) -> str | None:
    """The one that holds most of the wanted names. Failing that, one that is headed as such."""
    ids = set(map(header_key, (*request.ids_in(table), *request.times_in(table), *request.units, value)))
    lacking, found = request.lacking_values(table), {}
    for header in table.headers:
        if header_key(header) not in ids and (labels := few_labels(table, header, _MOST_VARIABLES)):
            is_headed = bool(_VARIABLES.fullmatch(header_key(header))) and header not in table.chosen_by
            found[header] = len(_matching(labels, lacking)), is_headed
    best = max(found, key=lambda header: found[header], default=None)
    return best if best is not None and any(found[best]) else None


def _matching(labels: Labels, patterns: list[str]) -> list[int]:
    keys = list(map(header_key, patterns))
    names = map(header_key, labels.names)
    return [n for n, name in enumerate(names) if name in keys or any(fnmatch.fnmatchcase(name, key) for key in keys)]


def _pivoted(table: Table, request: Request, naming: str, value: str, notes: list[str]) -> Table:
    labels, lacking = column_labels(table, naming), request.lacking_values(table)
    spelling = {header_key(name): name for name in (*labels.names, *lacking)}  # letter case tells no two apart
    labels = relabel(labels.codes, [spelling[header_key(name)] for name in labels.names])
    wanted = _matching(labels, [*lacking, *(name for name in request.optional if not table.has(name))])
    wanted += [n for n, name in enumerate(labels.names) if is_about_accumulation(name) and n not in wanted]
    if absent := [name for name in lacking if not _matching(labels, [name])]:
        raise table.error(
            f"there is no column {absent[0]!r}, and no row has it under {naming!r}. Name one of "
            f"{listing(labels.names, 20)} in its place."
        )
    is_wanted = np.isin(labels.codes, wanted)
    table, variable = table.take(is_wanted), labels.codes[is_wanted]
    row = _row_of_each(table, request, variable)
    first = np.unique(row, return_index=True)[1]

    # A column such as a unit belongs to one variable, and has no place beside the others. Each keeps its own flags.
    keys = request.named_columns(table)
    flags = [header for header in table.headers if is_flag_column(header) and header not in (naming, value, *keys)]
    others = [header for header in table.headers if header not in (naming, value, *flags)]
    result = table.only([header for header in others if header in keys or _is_shared(table, header, first[row])])
    result, cells = result.take(first), table[value].reset_index(drop=True)
    for code in wanted:
        source = np.full(len(first), -1)
        source[row[variable == code]] = np.flatnonzero(variable == code)
        result = result.with_column(labels.names[code], cells.reindex(source))
        own_flags = {f"{labels.names[code]} {header}": table[header].reset_index(drop=True) for header in flags}
        for header, column in own_flags.items():
            result = result.with_column(header, column.reindex(source))
        numbers = table.row_numbers[np.where(source < 0, first, source)]
        result = replace(result, own_rows=result.own_rows | dict.fromkeys([labels.names[code], *own_flags], numbers))
        notes += [note for note in mixed_units(table, variable == code) if note not in notes]
    notes.append(
        f"{table.name}: {listing((labels.names[code] for code in wanted), 4)} under {naming!r} "
        f"{'is' if len(wanted) == 1 else 'are each'} read as a column."
    )
    return result


def _row_of_each(table: Table, request: Request, variable: np.ndarray) -> np.ndarray:
    """A variable that is given twice gets a second row, which is refused like any other repeated one."""
    row = np.zeros(len(variable), np.int64)
    for name in filter(table.has, (*request.ids_in(table), *request.times_in(table), *request.units)):
        labels = column_labels(table, table.find(name, None))
        row = pd.factorize(row * (len(labels.names) + 1) + labels.codes + 1)[0]
    repeat = pd.Series(row).groupby(row * (variable.max() + 1) + variable).cumcount().to_numpy()
    return pd.factorize(row * (repeat.max() + 1) + repeat)[0]


def _is_shared(table: Table, header: str, first_of_row: np.ndarray) -> bool:
    if not table.holds_single_values(header):
        return False
    codes = pd.factorize(table[header])[0]
    return bool((codes == codes[first_of_row]).all())
