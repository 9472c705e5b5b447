"""The shapes in which agencies publish, each turned into one row for each place and period.

A table may have a column for each year, month or day, or a row for each variable.
"""

import fnmatch
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._common.errors import count, listing
from ..calendar import is_leap
from .features import is_about_accumulation, is_flag_column, mixed_units
from .formats import ROW_NAMES
from .headers import Heading, day_headings, month_headings, month_number, year_heading
from .request import Request
from .sources import refuse_too_many_rows
from .table import Labels, Table, column_labels, few_labels, header_key, joined, relabel

UNNAMED = "value"  # the column of cells whose headings were only periods
_YEAR_COLUMNS = ("year", "yr", "ano", "año")
_NOT_FINAL = re.compile(r"(?i)forecast|estim|pr[eé]vi|provis|prelim|proje|^\W*[pef\d¹²³]?\W*$")  # or a footnote's mark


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
    plain = {heading.period for heading in headings.values() if not heading.variable}
    for position, (variable, period) in headings.items():
        if variable and plain and period not in plain and _NOT_FINAL.search(variable):
            headings[position] = Heading("", period)
            notes.append(f"{table.name}: {table.headers[position]!r} may not be final, and is used like the others.")
    return melted(table, headings, lacking[0], notes)


def _holds_names(table: Table) -> bool:
    """Whether the first column, which has no heading, does more than count the rows."""
    cells = table[table.headers[0]].astype(str).tolist()
    return all(cells != [str(number + start) for number in range(len(cells))] for start in (0, 1))


def with_months_as_rows(table: Table, request: Request, notes: list[str]) -> Table:
    """Turn a column for each month into rows, for weather.

    Months that are asked for by name are features as they stand.
    """
    is_wanted = request.places is not None and len(request.lacking_values(table)) == len(request.values) > 0
    if not (headings := is_wanted and month_headings(table.headers)):
        return table
    variables = Table.of_headers(heading.variable for heading in headings.values())
    if "" not in variables.headers and len(request.lacking_values(variables)) == len(request.values):
        return table
    times = request.times_in(table)
    if len(times) == 2 and not table.has(times[1]):
        return melted(table, headings, times[1], notes)
    year = next((table.find(name) for name in (*times, *_YEAR_COLUMNS) if table.has(name)), None)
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


DAY = "day"
_LENGTHS = np.array([31, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])  # by month, with 0 for none


def with_days_as_rows(table: Table, request: Request, notes: list[str]) -> Table:
    times, lacking = request.times_in(table), request.lacking_times(table)
    if not request.is_dated or not (request.lacking_values(table) if request.values else lacking):
        return table
    if len(times) == 3 and times[1] in lacking and times[2] not in lacking:
        headings, name = month_headings(table.headers), times[1]
    else:
        headings, name = day_headings(table.headers), times[-1] if len(times) > 1 else DAY
    if not headings or (table.has(name) and len(times) != 2):
        return table
    of_a_year = any(heading.period == "365" for heading in headings.values())
    if table.has(name) or not (len(times) == (2 if of_a_year else 3) or _holds_months(table, times)):
        raise table.error(
            f"it has a column for each day, from {table.headers[min(headings)]!r} on. Name its year"
            + (", with 'data.date=[year,day]'." if of_a_year else " and its month, with 'data.date=[year,month,day]'.")
        )
    return replace(melted(table, headings, name, notes), may_have_unreal_days=True)


def _holds_months(table: Table, times: Sequence[str]) -> bool:
    if len(times) != 1 or not table.has(times[0]):
        return False
    return all(map(_year_and_month, column_labels(table, table.find(times[0])).names))


def _year_and_month(text: str) -> int:
    """Read a year and month as 200106, from that, 2001-06, Jun 2001, or the month's first day in any order.

    Anything else is 0.
    """
    if not (year := re.search(r"(?<!\d)(1[89]|20)\d\d", text)):
        return 0
    words = re.findall(r"\d\d?|[^\W\d]+", text.replace(year[0], " ", 1))
    *first, month = sorted(map(month_number, words)) or [0]
    return 100 * int(year[0]) + month if month and first in ([], [1]) else 0


def without_unreal_days(table: Table, request: Request, notes: list[str]) -> Table:
    """Whatever stands under 31 June is no reading. Any other fault in a date is left to the reader of dates."""
    if not table.may_have_unreal_days or request.lacking_times(table):
        return table
    times = table.find_all(request.times_in(table))
    day = _numbers(table, times[-1] if len(times) > 1 else DAY, _whole_number)
    if len(times) == 1:
        year, month = np.divmod(_numbers(table, times[0], _year_and_month), 100)
        table = table.with_column(times[0], pd.Series(10_000 * year + 100 * month + day))
        table = table.only([header for header in table.headers if header != DAY])
    else:
        year, month = _numbers(table, times[0], _whole_number), _numbers(table, times[1], month_number)
    if len(times) == 2:
        is_unreal = day > 365 + is_leap(year)
    else:
        is_unreal = (day > _LENGTHS[month] + (is_leap(year) & (month == 2))) & (day <= 31)
    if table.delimiter:  # a row of text may stop short of those days, but of no other
        is_cut = np.any([table.at(n).isna() for n in range(len(table.headers))], axis=0) & ~is_unreal
        if is_cut.any():
            raise table.error("it has fewer cells than its month has days. Give each day one.", int(is_cut.argmax()))
    if left_out := int(is_unreal.sum()):
        notes.append(f"{table.name}: left out days that do not exist, such as 31 June ({count(left_out, 'cell')}).")
    return table.take(~is_unreal)


def _numbers(table: Table, header: str, number_of: Callable[[str], int]) -> np.ndarray:
    labels = column_labels(table, header)
    return labels.spread(map(number_of, labels.names), 0)


def _whole_number(text: str) -> int:
    return int(found[1]) if (found := re.fullmatch(r"(\d{1,4})(\.0+)?", text)) else 0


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
        labels = column_labels(table, table.find(name))
        row = pd.factorize(row * (len(labels.names) + 1) + labels.codes + 1)[0]
    repeat = pd.Series(row).groupby(row * (variable.max() + 1) + variable).cumcount().to_numpy()
    return pd.factorize(row * (repeat.max() + 1) + repeat)[0]


def _is_shared(table: Table, header: str, first_of_row: np.ndarray) -> bool:
    if not table.holds_single_values(header):
        return False
    codes = pd.factorize(table[header])[0]
    return bool((codes == codes[first_of_row]).all())
