"""Headings that name a period, as where a table has a column for each year, month or day."""

import calendar
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from .table import tidy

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
