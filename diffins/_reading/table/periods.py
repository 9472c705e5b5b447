"""Periods: numbers, dates or season labels, put in time order, and which season of the year each is."""

import re
from calendar import month_abbr, month_name
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._common.errors import listing
from .numbers import KNOWN_FLAGS, MISSING
from .table import Labels, Table, column_labels, combinations, natural_key, relabel

_YEAR_IN_A_LABEL = r"(?<!\d)(?:1[6-9]\d\d|2[01]\d\d)"
_FEWEST_YEARS = 3  # a normal from fewer would explain a season's weather away


def season_labels(periods: Sequence[str]) -> list[str]:
    """What is left of each period's name without its year. Of a date, that is its month."""
    are_spans = _are_spans(periods, r"(?![\d-])")
    return [_label(name, are_spans) for name in periods]


def years_of(periods: Sequence[str]) -> tuple[np.ndarray, bool]:
    """The first year that each period names, or −1, and whether all name two."""
    return np.array([_year(name) or -1 for name in periods]), _are_spans(periods, r"(?!\d)")


def _are_spans(periods: Sequence[str], end: str) -> bool:
    """Tell whether the periods span two years, as in 2001/02."""
    spans = [re.search(rf"({_YEAR_IN_A_LABEL})[-/–](?:\d\d)?(\d\d){end}", name) for name in periods]
    return all(span and int(span[2]) == (int(span[1]) + 1) % 100 for span in spans)


def _label(name: str, is_span: bool) -> str:
    if month := re.fullmatch(rf"{_YEAR_IN_A_LABEL}(?:-(\d\d)-\d\d.*|(0[1-9]|1[0-2]))", name):
        return plain_label(month[1] or month[2])
    rest, found = re.subn(_YEAR_IN_A_LABEL + (r"[-/–]\d+" if is_span else r"(?!\d)"), " ", name, count=1)
    return plain_label(rest if found else re.sub(r"\d+", " ", name, count=1))


def plain_label(text: str) -> str:
    return " ".join(word.lstrip("0") or "0" for word in re.findall(r"[^\W_]+", text.casefold()))


def seasons_of(labels: Sequence[str], times: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The seasons' names, and each period's place among them. There are no names where a year has one season."""
    names = list(dict.fromkeys(labels))
    season = np.array([names.index(label) for label in labels]) if len(names) < len(labels) else np.arange(len(names))
    in_a_year = np.unique(np.floor(times), return_counts=True)[1]
    # One harvest a year whose date drifts from month to month is still one season.
    one_a_year = in_a_year.max() == 1 and all(name.isdigit() for name in names) and np.ptp(times % 1) < 0.25
    if len(names) == 1 or one_a_year or np.median(np.bincount(season)) < _FEWEST_YEARS:
        return [], np.zeros(len(labels), int)
    return names, season


_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_YEAR = re.compile(rf"{_YEAR_IN_A_LABEL}(?!\d)")
_SHORT_YEAR = re.compile(r"(?:[QHS]\d\b)?\D*(\d\d)(?![\d.])|(\d)$")  # the first number, but for a quarter's
_CENTURY = "Its century is unknown. Write years with four digits."
_YEAR_WITH_POINT = re.compile(r"(1\.[6-9]|2\.[01])\d\d")  # 2.001, under a point for thousands
_CLOCK = r"([ T]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)" + _CLOCK)
_MONTH_NAMED = re.compile(r"(\d\d?[-. ]+[^\W\d]{3,}\.?|[^\W\d]{3,}\.? \d\d?,?)[- ](\d{4}|\d\d)" + _CLOCK)
MONTHS = {name.lower(): month for names in (month_name, month_abbr) for month, name in enumerate(names) if name}
PLACE_IN_YEAR = MONTHS | {"winter": 1, "spring": 4, "summer": 7, "autumn": 10, "fall": 10}


def read_periods(
    table: Table, headers: Sequence[str], day_first: bool | None, notes: list[str]
) -> tuple[Labels, np.ndarray, list[str]]:
    """The periods in time order, the time of each, which a yield trend is fitted against, and its season's label.

    Labels are ordered by their year, then by an English month or season, and then by name. Trends and folds both follow
    this order.
    """
    parts = [_one_column(table, header, day_first) for header in headers]
    if not any(all(map(_year, part.names)) for part in parts):
        for header, part in zip(headers, parts, strict=True):
            if _crosses_a_century(part.names):
                table.refuse(part.codes == 0, header, _CENTURY)
    if len(parts) == 1:
        if len(names := parts[0].names) > 1 and not all(_NUMBER.fullmatch(name) or _year(name) for name in names):
            notes.append(
                f"{table.name}: the periods lack four-digit years, and are taken in this order: {listing(names, 5)}. "
                "If that is not their order in time, number them."
            )
        return parts[0], _times(parts[0].names), season_labels(parts[0].names)
    codes, combined = combinations(parts)
    names = ["-".join(p.names[code] for p, code in zip(parts, row, strict=True)) for row in combined]
    # The column of years leads the order, wherever it stands in the list.
    leads = [n for form in (_YEAR.search, _NUMBER.fullmatch) for n, p in enumerate(parts) if all(map(form, p.names))]
    lead = leads[0] if leads else 0
    order = np.argsort(combined[:, lead], kind="stable")
    times = _spread_ties(_times(parts[lead].names)[combined[order, lead]])
    others = [(number, part) for number, part in enumerate(parts) if number != lead]
    seasons = [plain_label(" ".join(part.names[row[number]] for number, part in others)) for row in combined[order]]
    return relabel(codes, names, [names[position] for position in order]), times, seasons


def are_dates(names: Sequence[str]) -> bool:
    return all(map(_YEAR_FIRST.fullmatch, names))


EVES_OF_MONTHS = (
    "Each time is late on a month's last day, as where midnight on the first was turned into UTC, so it may stand for "
    "either month. Date each value on the first day of its own month."
)


def may_be_next_midnight(times: pd.DatetimeIndex) -> np.ndarray:
    """Flag the times that a midnight east of Greenwich has in UTC."""
    return (times.hour >= 10) & (times.hour != 12) & (times.minute % 15 == 0)


def are_eves_of_months(times: pd.DatetimeIndex) -> bool:
    return len(times) > 1 and bool((times.is_month_end & may_be_next_midnight(times)).all())


def _one_column(table: Table, header: str, day_first: bool | None) -> Labels:
    labels = column_labels(table, header)
    absent = labels.spread((name.casefold() in MISSING for name in labels.names), True)
    table.refuse(absent, header, "Every row needs its period: fill the cell in, or remove the row.")
    if all(map(_YEAR_WITH_POINT.fullmatch, labels.names)):
        texts = [name.replace(".", "") for name in labels.names]
    elif pd.api.types.is_float_dtype(table[header]):
        texts = labels.names
    else:
        is_of_years = 2 * sum(map(str.isdecimal, labels.names)) > len(labels.names)  # else a letter may name a season
        texts = [_plain_number(name, is_of_years) for name in labels.names]
    is_number = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
    if 0.5 < is_number[labels.codes].mean() < 1:
        table.refuse(~is_number[labels.codes], header, "The other periods are numbers. Mend or remove the row.")
    if any(_is_date(text) for text in texts):
        texts = iso_dates(table, header, labels, day_first)
    spelling: dict[str, str] = {}
    texts = [spelling.setdefault(text.casefold(), text) for text in texts]
    short = _short_years(texts)

    def order(text: str) -> tuple:
        if is_number.all():
            return float(text), text
        place = next((PLACE_IN_YEAR[word] for word in _words(text) if word in PLACE_IN_YEAR), 0)
        return _year(text) or short.get(text, 0), place, natural_key(text)

    return relabel(labels.codes, texts, sorted(set(texts), key=order))


def _short_years(texts: Sequence[str]) -> dict[str, int]:
    """Each label's year, where all could be years of two digits, as in FY98 or 98/99."""
    found = [_SHORT_YEAR.match(text) for text in texts]
    if not all(found) or any(map(_year, texts)):
        return {}
    return {text: int(match[1] or match[2]) for text, match in zip(texts, found, strict=True) if match}


def _crosses_a_century(names: list[str]) -> bool:
    """Whether these are short years that lie far closer together across the turn of a century than within one."""
    years = np.unique(list(_short_years(names).values()))
    if not len(years) or (len(names[0]) == 1 and years[0] > 0):  # bare numbers from 1 on are just numbered
        return False
    return bool(np.diff(years).max(initial=0) > 3 * (years[0] + 100 - years[-1]) + 10)


def _plain_number(text: str, is_among_years: bool) -> str:
    """A year as a spreadsheet or an agency may dress it, such as 2001.0, 2,001 or 2001*."""
    text = re.sub(rf"^(\d{{4}}) *(?:{KNOWN_FLAGS})$", r"\1", text) if is_among_years else text
    dressed = re.fullmatch(r"(\d+)[.,]0{1,2}|([12])[, '](\d{3})(?:\.0+)?", text)
    return "".join(dressed.groups("")) if dressed else text


def _is_date(text: str) -> bool:
    names_a_month = _MONTH_NAMED.fullmatch(text) and any(word in PLACE_IN_YEAR for word in _words(text))
    return bool(_YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or names_a_month)


def iso_dates(table: Table, header: str, labels: Labels, day_first: bool | None) -> list[str]:
    numeric = [_YEAR_LAST.fullmatch(name) for name in labels.names]
    pairs = [(int(match[1]), int(match[2])) for match in numeric if match]
    if day_first is None:
        day_first = any(first > 12 for first, _ in pairs)
        if not day_first and all(second <= 12 for _, second in pairs):
            unsure = np.array([match is not None and int(match[1]) != int(match[2]) for match in numeric])
            remedy = "Day and month could be either way round. Set data.day_first=true or false."
            table.refuse(unsure[labels.codes], header, remedy)
    short_year = np.array([_is_date(name) and not re.search(r"\d{4}", name) for name in labels.names])
    table.refuse(short_year[labels.codes], header, _CENTURY)

    def parse(name: str, match: re.Match | None) -> pd.Timestamp:
        if match:
            month, day = (match[2], match[1]) if day_first else (match[1], match[2])
            name = f"{match[3]}-{month:0>2}-{day:0>2}{match[4] or ''}"
            return pd.to_datetime(name, format="ISO8601", errors="coerce") if not match[4] else _loose(name)
        return _loose(name) if _is_date(name) else pd.NaT

    dates = [parse(name, match) for name, match in zip(labels.names, numeric, strict=True)]
    remedy = "The other periods are dates, and this is not one like them. Write dates as 2001-09-30."
    table.refuse(pd.isna(dates)[labels.codes], header, remedy)
    return [str(date).removesuffix(" 00:00:00") for date in dates]


def _loose(text: str) -> pd.Timestamp:
    month = re.match(r"\d{4}[-/.](\d\d?)", text)
    if month and int(month[1]) > 12:  # the parser would quietly swap day and month
        return pd.NaT
    return pd.to_datetime(text, format="mixed", errors="coerce").tz_localize(None)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text.casefold())


def _year(text: str) -> int | None:
    found = _YEAR.search(text)
    return int(found[0]) if found else None


def _times(names: list[str]) -> np.ndarray:
    if all(map(_NUMBER.fullmatch, names)):
        return np.array([float(name) for name in names])
    if are_dates(names):
        dates = pd.to_datetime(names, format="ISO8601")
        return np.asarray(dates.year + (dates.month - 1) / 12 + (dates.day - 1) / 372)
    if all(map(_year, names)):
        return _spread_ties(np.array([_year(name) for name in names], dtype=float))
    if short := _short_years(names):
        return _spread_ties(np.array(list(short.values()), dtype=float))
    return np.arange(len(names), dtype=float)


def _spread_ties(times: np.ndarray) -> np.ndarray:
    """Space the seasons of one year evenly through it."""
    season = pd.Series(times).groupby(times).cumcount().to_numpy()
    return times + season / (season.max() + 1)
