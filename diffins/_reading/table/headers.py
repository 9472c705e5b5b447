"""Finding the table among a file's rows, below any titles and above any footer, and the headings that name periods."""

import calendar
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common.errors import InputError, count
from .table import Table, header_key, tidy

_LONGEST = 200  # characters
_PERIOD = re.compile(
    r"(?P<before>.*?)(?<!\d)(?P<year>1[89]\d\d|20\d\d)"
    r"(?P<rest>[-/.]\d\d(?:\d\d|[-/.]\d\d)?| [-/–] (?:1[89]|20)\d\d|[-_ ]?[MQS]\d\d?|[01]\d[0-3]\d)?(?!\d)(?P<after>.*)"
)
_DRESSING = re.compile(r"\.0$| 00:00:00$| \[YR\d{4}\]$")
_ONLY_A_PREFIX = {"y", "x", "v", "yr", "year", "ano", "año"}  # since a name in R or Stata cannot start with a digit
_NUMBERED = re.compile(r"(?P<before>.*?)(?<!\d)(?P<day>\d{1,3})(?P<after>\D*)")
_A_DAY = re.compile(r"(?i)(^|[ _.-])(d|dy|day|d[ií]a|j|jour|tag|doy)$|^(x|v|val|value|valor|st|nd|rd|th)$")
_DAYS = (30, 31, 365, 366)
_PORTUGUESE = "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro"
_SPANISH = "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre"
_MONTHS = {"sept": 9} | {
    spelling: number
    for names in (_PORTUGUESE.split(), _SPANISH.split(), calendar.month_name[1:])
    for number, name in enumerate(names, 1)
    for spelling in (name.casefold(), name[:3].casefold())
}


class Heading(NamedTuple):
    variable: str  # empty where the heading is only a period
    period: str


def year_heading(cell: Any) -> Heading | None:
    """Such as 2001, Y2001, 2001/02, 2001M06, a date, or yield_2001."""
    text = str(cell)
    if not (found := len(text) < _LONGEST and _PERIOD.fullmatch(_DRESSING.sub("", tidy(text)))):
        return None
    rest = re.sub(r"^[-_ ]?M(\d\d?)$", lambda month: f"-{month[1]:0>2}", found["rest"] or "").replace(".", "-")
    return Heading(_variable(found["before"], found["after"]), found["year"] + rest)


def month_headings(headers: Sequence[Any]) -> dict[int, Heading]:
    """Find the months, by position: such as JAN or rain_jan, or all of 1 to 12."""
    texts, found = [tidy(str(header)[:_LONGEST]) for header in headers], {}
    for position, text in enumerate(texts):
        if words := [word for word in re.finditer(r"[^\W\d_]+", text) if word[0].casefold() in _MONTHS]:
            variable = _variable(text[: words[0].start()], text[words[0].end() :])
            found[position] = Heading(variable, f"{_MONTHS[words[0][0].casefold()]:02}")
    numbered = {n: int(match[1]) for n, text in enumerate(texts) if (match := re.fullmatch(r"[MmX]?(\d\d?)", text))}
    if not found and list(numbered.values()) == list(range(1, 13)):
        return {position: Heading("", f"{month:02}") for position, month in numbered.items()}
    return found if len({heading.period for heading in found.values()}) > 1 else {}


def month_number(text: str) -> int:
    """Give a month's number, from its name or number. Anything else is 0."""
    found = re.fullmatch(r"0?(\d|1[0-2])(\.0+)?", text)
    return int(found[1]) if found else _MONTHS.get(text.casefold(), 0)


def day_headings(headers: Sequence[Any]) -> dict[int, Heading]:
    """Find the days, by position: such as 1, d1, Day01 or rain_1, where they count all the days of a month or of a
    year.
    """
    runs: dict[str, dict[int, int]] = {}
    for position, header in enumerate(headers if len(headers) >= min(_DAYS) else ()):
        if found := _NUMBERED.fullmatch(_DRESSING.sub("", tidy(str(header)[:_LONGEST]))):
            words = [_A_DAY.sub("", part.strip(" _.-()[]")) for part in (found["before"], found["after"])]
            runs.setdefault(" ".join(filter(None, words)), {})[position] = int(found["day"])
    return {
        position: Heading(variable, str(day))
        for variable, days in runs.items()
        if len(days) in _DAYS and sorted(days.values()) == list(range(1, len(days) + 1))
        for position, day in days.items()
    }


def _variable(before: str, after: str) -> str:
    before, after = before.strip(" _.-(["), after.lstrip(" _.-)]")
    if not re.search(r"[(\[]", after):  # else the brackets at its end are its own
        after = after.rstrip(" _.-)]")
    return " ".join(filter(None, ["" if before.casefold() in _ONLY_A_PREFIX else before, after]))


def names_periods(row: Sequence[Any]) -> bool:
    """Whether the row is a run of years or months. Yields near 2,000 are not, since they do not follow on."""
    if len(row) < 3:
        return False
    periods = {heading.period for cell in row if (heading := year_heading(cell))}
    years = {int(period[:4]) for period in periods}
    if len(periods) > 2 and max(years) - min(years) < 1.25 * len(years):
        return True
    return sum(not heading.variable for heading in month_headings(row).values()) > 2


HEADER_WITHIN = 60  # rows of titles and remarks that may stand above the header
MOST_HEADER_ROWS = 4
_MOST_CELLS, _CELLS_TO_JUDGE = 50_000, 100
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-\d.,/]*([ T]\d\d?:.*)?")


class HeaderFit(NamedTuple):
    """How well a row serves as the header."""

    names: int  # of those that are wanted
    heads_the_numbers: bool
    cells: int


def header_row(rows: Iterable[Sequence[Any]], wanted: set[str]) -> tuple[HeaderFit, int]:
    """The best row's fit, and its position."""
    first = list(itertools.islice(rows, HEADER_WITHIN))
    fits, above, is_wide = [(HeaderFit(0, False, 0), 0)], set[str](), False
    for number, row in enumerate(first):
        own = {header_key(cell) for cell in row[:_MOST_CELLS]} - {""}
        names = own | {part for name in own if "\\" in name for part in re.split(r"[,\\]", name)}
        has_periods = len(own) < _MOST_CELLS / 2 and (names_periods(row) or bool(day_headings(row)))
        # Where the ids' headings are merged downward, the row of years has none of its own.
        goes_on = has_periods and len(above) > 1 and not tidy(row[0])
        names |= above if goes_on else set()
        found = sum(want in names or any(fnmatchcase(name, want) for name in names) for want in wanted)
        fits.append((HeaderFit(found + has_periods, False, len(own)), number - goes_on))
        above, is_wide = own, is_wide or has_periods
        if found == len(wanted) > 1:  # no later row can do better
            return max(fits, key=lambda each: each[0])
    if not is_wide and (start := _above_the_numbers(first)) is not None:
        # Details of the site may stand above the table, and have some of the names. They do not fit its rows.
        is_apart = start > 0 and not _filled(first[start - 1])
        width, fit = len(_filled(first[start])), fits[start + 1][0]
        alike = [(own, n) for own, n in fits[1:] if n > start or (len(_filled(first[n])) == width and not is_apart)]
        fits = [*alike, (fit._replace(heads_the_numbers=True), start)]
    return max(fits, key=lambda each: each[0])


def _above_the_numbers(rows: list[Sequence[Any]]) -> int | None:
    """The row of distinct words that has a heading for each column of the longest run of rows with numbers."""
    cells, runs, start = list(map(_filled, rows)), dict[int, int](), None
    for number, row in enumerate(cells):
        # Split at its decimal commas, a row has numbers too, but still holds its true delimiter.
        is_split = not any(re.search("[\t;|]", str(cell)) for cell in rows[number][:_CELLS_TO_JUDGE])
        if is_split and any(map(_NUMBER_OR_DATE.fullmatch, row)):
            start = start if start is not None and len(row) <= len(cells[start]) else None
            if start is not None:
                runs[start] = runs.get(start, 0) + 1
        elif is_split and number + 1 < len(cells) and _heads(row, cells[number + 1]):
            start = number
    best = max(runs, key=lambda number: runs[number], default=None)
    return best if best is not None and runs[best] > sum(map(bool, cells[best + 1 :])) / 2 else None


def _heads(row: list[str], below: list[str]) -> bool:
    """Tell whether the row heads those below.

    Only the first column, which may count the rows, can have cells and no heading.
    """
    headings = list(filter(None, row))
    is_whole = all(heading or not cell for heading, cell in zip(row[1:], below[1:], strict=False))
    return len(set(headings)) == len(headings) > 1 and is_whole


def _filled(row: Sequence[Any]) -> list[str]:
    """Up to its last cell that holds anything."""
    cells = list(map(tidy, row[:_CELLS_TO_JUDGE]))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def has_no_header(table: Table, wanted: set[str]) -> bool:
    """Tell whether the row that was taken for the header has no wanted name, and numbers just where the others do."""
    numbers = [header for header in table.headers if _NUMBER_OR_DATE.fullmatch(header)]
    are_periods = (numbers[1:] and all(map(year_heading, numbers))) or day_headings(numbers) or month_headings(numbers)
    if not numbers or are_periods or any(map(table.holds, wanted)):
        return False
    return all(header in numbers for header in table.headers if header and table.holds_numbers(header))


def joined_header(rows: Sequence[Sequence[Any]]) -> tuple[Sequence[Any], int]:
    """The header, and how many of these rows it takes. IBGE has a row of years, and rows for what they hold."""

    def goes_on(row: Sequence[Any]) -> bool:
        has_numbers = any(re.fullmatch(r"[-\d.,]*\d", tidy(cell)) for cell in row)
        return tidy(row[0]) in ("", tidy(rows[0][0])) and (names_periods(row) or not has_numbers)

    stacked = [rows[0], *itertools.takewhile(goes_on, rows[1:])]
    width = max(map(len, stacked))
    texts = [[*map(tidy, row), *[""] * (width - len(row))] for row in stacked]
    years = next(filter(names_periods, texts), None) if len(texts) > 1 else None
    start = next((position for position, cell in enumerate(years or []) if year_heading(cell)), None)
    if start is None:
        return rows[0], 1
    ids = [next(filter(None, cells), "") for cells in zip(*(row[:start] for row in texts), strict=True)]
    end = max(position for row in texts for position, cell in enumerate(row, 1) if cell)
    for row, position in itertools.product(texts, range(start + 1, end)):
        row[position] = row[position] or row[position - 1]  # a merged cell
    telling = [row[start:end] for row in texts if len(set(row[start:end])) > 1]
    return [*ids, *(" ".join(cells) for cells in zip(*telling, strict=True))], len(stacked)


_BATCH = 50_000
_SHORT_MONTH = 3  # days fewer than a long one
_MONTH = re.compile(r"(?i)^(month|mon?|mm|m[eê]s|mois|monat)$")
Row = tuple[int, Sequence[Any]]  # its number, and its cells


def from_rows(rows: Iterator[Row], name: str, delimiter: str | None, notes: list[str]) -> Table:
    filled: Iterator[Row] = ((number, row) for number, row in rows if any(cell != "" and tidy(cell) for cell in row))
    if not (first := list(itertools.islice(filled, MOST_HEADER_ROWS))):
        raise InputError(f"{name} is empty. Give a table with a header row.")
    header, taken = joined_header([row for _, row in first])
    start, filled = first[taken - 1][0], itertools.chain(first[taken:], filled)
    width = max(position for position, cell in enumerate(header, 1) if tidy(cell))
    filled = _above_the_footer(filled, start, width, name, notes)
    # A short month's row may end early. Its cells are counted when its days become rows.
    is_by_month = width - 1 in day_headings(header) and any(map(_MONTH.search, map(tidy, header)))
    least = width - _SHORT_MONTH * is_by_month
    numbers: list[int] = []
    parts = [pd.DataFrame(columns=range(width), dtype="str" if delimiter else object)]
    while batch := list(itertools.islice(filled, _BATCH)):
        for number, row in batch:
            # Cells beyond the header of a text file mean that a stray delimiter has shifted the row.
            if delimiter and (len(row) < least or any(map(tidy, row[len(header) :]))):
                raise InputError(
                    f"{name}, row {number}: it has {len(row)} cells where the header has {width}. "
                    f"Mend or remove that row, and put quotes around any cell that holds {delimiter!r}."
                )
        numbers.extend(number for number, _ in batch)
        cells = [row[:width] if len(row) >= width else [*row, *[None] * (width - len(row))] for _, row in batch]
        parts.append(pd.DataFrame(cells, dtype=parts[0].dtypes[0]))
    frame = pd.concat(parts, ignore_index=True)
    columns = [frame[position] for position in range(width)]
    return Table(name, list(map(tidy, header[:width])), columns, np.array(numbers), delimiter)


def _above_the_footer(rows: Iterator[Row], previous: int, width: int, name: str, notes: list[str]) -> Iterator[Row]:
    """A footer is words at the very end: alone on their rows, or on short rows below an empty one."""
    remarks: list[Row] = []
    for number, row in rows:
        is_in_a_list = width == 1 and number == previous + 1 and not remarks and ":" not in _first(row)
        alone = len(row) - row.count("") == 1 and not is_in_a_list
        apart = len(row) < width and (number > previous + 1 or bool(remarks))
        apart = apart and (":" in row[0] or not any(map(_is_number, row[1:])))
        # A legend may follow the first remark, with a sign and its meaning on each row.
        is_legend = remarks and len(row) - row.count("") <= 2 < width and not any(map(_is_number, row[1:]))
        if is_legend or ((alone or apart) and re.search(r"[^\W\d]\S* +\S|:", _first(row))):
            remarks.append((number, row))
        else:
            yield from (*remarks, (number, row))
            remarks = []
        previous = number
    if remarks:
        number, words = remarks[0][0], _first(remarks[0][1])[:40]
        notes.append(f"{name}: left out a footer of {count(len(remarks), 'row')} (row {number}: {words!r}).")


def _is_number(cell: Any) -> bool:
    return bool(re.fullmatch(r"[\d.,% +-]+", str(cell)))


def _first(row: Sequence[Any]) -> str:
    return next(filter(None, map(tidy, row)))
