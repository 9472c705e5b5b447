"""Several files as one table."""

from functools import partial

import numpy as np
import pandas as pd

from ...._common.errors import InputError, count, listing
from ..features import is_about_accumulation, is_flag_column
from ..period_headers import month_headings
from ..request import Request
from ..sources import refuse_too_many_rows
from ..table import ROWS_OF_A_FILE, Table, header_key, joined
from .variables import value_column, variable_column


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
            if header_key(table.find(header, None)) not in shared:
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
