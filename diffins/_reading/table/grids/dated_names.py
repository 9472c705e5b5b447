"""The date in the name of a file or a band, as in chirps-v2.0.2001.06.1 or MOD13Q1.A2001161."""

import datetime
import re
from collections.abc import Sequence

from ...._common.errors import InputError

_YEAR = r"(?<!\d)(?P<year>(?:18|19|20|21)\d\d)"
_PART = r"[-_. ]?(?P<word>d(?:ek(?:ad)?|k)?|pentad|pt|p(?!\d\d))[-_]?"
_END = r"(?!\d)"
# The most exact come first.
_FORMS = tuple(
    re.compile(f"(?i){form}{_END}")
    for form in (
        rf"{_YEAR}(?P<month>[01]\d)(?P<number>[0-3]\d)",
        rf"{_YEAR}[-_./]?(?P<month>[01]?\d){_PART}(?P<number>\d\d?)",
        rf"{_YEAR}(?P<mark>[-_./])(?P<month>[01]?\d)(?P=mark)(?P<number>\d\d?)(?![a-su-z])",
        rf"(?P<word>doy|(?<![a-z])[ax])?{_YEAR}(?P<mark>[-_./](?:doy)?)?(?P<day>[0-3]\d\d)(?:0{{6}})?(?![a-z])",
        rf"{_YEAR}{_PART}(?P<number>\d\d?)",
        rf"{_YEAR}[-_./]?m?(?P<month>\d\d|(?<!\d)\d)(?![a-z])",
        rf"{_YEAR}(?![a-z])",
    )
)
_PARTS = {"dekad": (3, 10), "pentad": (6, 5)}  # how many a month has, and the days of all but its last
REMEDY = "Name each file by its first day, as in rain.2001-06-21.tif."


def date_in(name: str) -> re.Match[str] | None:
    return next(filter(None, (form.search(name) for form in _FORMS)), None)


def first_days(found: Sequence[re.Match[str]], names: Sequence[str], variable: str) -> list[datetime.datetime]:
    """Of one variable. Only all its names together show whether a number counts days, pentads or dekads."""
    parts = [{key: text for key, text in match.groupdict().items() if text} for match in found]
    # Seven bare digits are a day of the year, unless all are a month and a part of it.
    if len(parts) > 1 and all(own.keys() == {"year", "day"} and _is_part_of_month(own["day"]) for own in parts):
        parts = [{"year": own["year"], "month": own["day"][:2], "number": own["day"][2]} for own in parts]
    kind, days = _what_is_counted(parts, variable), []
    for own, name in zip(parts, names, strict=True):
        try:
            days.append(_first_day(own, kind))
        except ValueError:
            raise InputError(f"{name}: its name does not give a day, a month or a part of one. {REMEDY}") from None
    return days


def _is_part_of_month(digits: str) -> bool:
    return bool(re.fullmatch(r"(0[1-9]|1[0-2])[1-6]", digits))


def _what_is_counted(parts: list[dict[str, str]], name: str) -> str:
    """CHIRPS writes its days with two digits, and its pentads and dekads with one. Days would run past 6."""
    numbers = [own["number"] for own in parts if "number" in own and "month" in own]
    most, word = max(map(int, numbers), default=0), parts[0].get("word", "").casefold()
    said = re.search(r"dekad|pentad|week", name.casefold())
    if said and (said[0] in _PARTS or not numbers) and most <= 6:
        return said[0]
    if word.startswith("p"):
        return "pentad"
    if word.startswith(("dk", "dek")):
        return "dekad"
    months = {(own["year"], own.get("month")) for own in parts}
    are_parts = all(len(number) == 1 for number in numbers) or len(months) > 1
    return "day" if not numbers or not are_parts or most > 6 else "pentad" if most > 3 else "dekad"


def _first_day(parts: dict[str, str], kind: str) -> datetime.datetime:
    year, counts = int(parts["year"]), [int(parts[key]) for key in ("month", "number") if key in parts]
    if "day" in parts:
        return datetime.datetime.strptime(f"{year} {parts['day']}", "%Y %j")
    if kind == "dekad" and len(counts) == 1:  # of the year
        counts = [(counts[0] + 2) // 3, (counts[0] - 1) % 3 + 1]
    # Years have 72 pentads or 73, and weeks start on various days.
    if len(counts) == 1 and (kind != "day" or "number" in parts):
        raise ValueError
    month, number = [*counts, 1, 1][:2]
    most, length = _PARTS.get(kind, (31, 1))
    if number > most:
        raise ValueError
    return datetime.datetime(year, month, 1 + length * (number - 1))
