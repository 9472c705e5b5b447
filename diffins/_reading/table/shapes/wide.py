"""A column for each year or month, turned into a row for each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...._common.errors import listing
from ..labels import column_labels
from ..limits import refuse_too_many_rows
from ..period_headers import Heading, month_headings, year_heading
from ..request import Request
from ..table import Table, header_key, joined
from ..text import ROW_NAMES

UNNAMED = "value"  # the column of cells whose headings were only periods
_YEAR_COLUMNS = ("year", "yr", "ano", "año")


def with_years_as_rows(table: Table, request: Request, notes: list[str]) -> Table:
    lacking = request.lacking_times(table)
    # Beside a column of years, it is more likely that data.period is wrong.
    if len(lacking) != 1 or any(map(table.has, _YEAR_COLUMNS)):
        return table
    named = request.named_columns(table)
    headings = {n: found for n, text in enumerate(table.headers) if text not in named and (found := year_heading(text))}
    asked = set(map(header_key, ("", *request.values)))
    if len(headings) < 2 and not any(header_key(heading.variable) in asked for heading in headings.values()):
        return table
    if len(ids := request.lacking_ids(table)) == 1 and table.headers[0] in ("", ROW_NAMES):
        table = replace(table, headers=[ids[0], *table.headers[1:]]) if _holds_names(table) else table
    return melted(table, headings, lacking[0], notes)


def _holds_names(table: Table) -> bool:
    """Whether the first column, which has no heading, does more than count the rows."""
    cells = table[table.headers[0]].astype(str).tolist()
    return all(cells != [str(number + start) for number in range(len(cells))] for start in (0, 1))


def with_months_as_rows(table: Table, request: Request, notes: list[str]) -> Table:
    """For weather. Months that are asked for by name are features as they stand."""
    is_wanted = request.places is not None and len(request.lacking_values(table)) == len(request.values) > 0
    if not (headings := is_wanted and month_headings(table.headers)):
        return table
    variables = Table(table.name, [heading.variable for heading in headings.values()], [], table.row_numbers)
    if "" not in variables.headers and len(request.lacking_values(variables)) == len(request.values):
        return table
    times = request.times_in(table)
    if len(times) == 2 and not table.has(times[1]):
        return melted(table, headings, times[1], notes)
    year = next((table.find(name, None) for name in (*times, *_YEAR_COLUMNS) if table.has(name)), None)
    if len(times) != 1 or year is None:
        return table
    years, months = column_labels(table, year), list(dict.fromkeys(heading.period for heading in headings.values()))
    table.refuse(years.codes < 0, year, "Every row needs its year: fill the cell in, or remove the row.")
    table = melted(table, headings, times[0], notes)
    dates = [f"{name.removesuffix('.0')}-{month}" for month in months for name in years.names]
    codes = np.add.outer(np.arange(len(months)) * len(years.names), years.codes).ravel()
    return table.with_column(times[0], pd.Series(pd.Categorical(dates)).iloc[codes])


def melted(table: Table, headings: dict[int, Heading], name: str, notes: list[str]) -> Table:
    periods, rows = list(dict.fromkeys(heading.period for heading in headings.values())), len(table.row_numbers)
    refuse_too_many_rows(table.name, rows * len(periods))
    by_variable: dict[str, dict[str, pd.Series]] = {}
    for position, (variable, period) in headings.items():
        own = by_variable.setdefault(variable or UNNAMED, {})
        if period in own:
            raise table.error(f"two columns are headed {table.headers[position]!r}. Rename or remove one.")
        own[period] = table.at(position)
    first, last = (table.headers[position] for position in (min(headings), max(headings)))
    named = [variable for variable in by_variable if variable != UNNAMED]
    notes.append(
        f"{table.name}: the columns from {first!r} to {last!r} are read as {len(periods):,} periods"
        + (f" of {listing(named, 4)}." if named else ".")
    )

    kept = [position for position in range(len(table.headers)) if position not in headings]
    compact = [table.at(n).astype("category") if table.at(n).dtype == "str" else table.at(n) for n in kept]
    table = replace(table, headers=[table.headers[position] for position in kept], columns=compact)
    table = table.take(np.tile(np.arange(rows), len(periods)))
    table = table.with_column(name, pd.Series(pd.Categorical(periods)).repeat(rows))
    for variable, own in by_variable.items():
        gaps = next(iter(own.values())).reset_index(drop=True).iloc[:0].reindex(range(rows))
        if table.has(variable):
            raise table.error(f"it has a column {variable!r} besides those for each period. Rename or remove it.")
        table = table.with_column(variable, joined([own.get(period, gaps) for period in periods]))
    return replace(table, has_unnamed_values=UNNAMED in by_variable)
