"""The date of each row of a weather table, and how far apart its rows lie."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..calendar import Step
from ..table.labels import column_labels
from ..table.periods import PLACE_IN_YEAR, iso_dates
from ..table.table import Table

_COMPACT = {
    r"\d{4}-\d\d-\d\d": "%Y-%m-%d",
    r"\d{8}": "%Y%m%d",
    r"\d{4}-\d\d?": "%Y-%m",
    r"\d{4}/\d\d?": "%Y/%m",
    r"\d{6}": "%Y%m",
    r"\d{7}": "%Y%j",
}
_GAPS: dict[Step, range] = {"day": range(1, 2), "dekad": range(10, 12), "month": range(28, 32)}


def read_dates(table: Table, headers: Sequence[str], day_first: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct dates, and those dates."""
    codes, dates = _one_column(table, headers[0], day_first) if len(headers) == 1 else _parts(table, headers)
    remedy = "That is not a date. Write dates as 2001-09-30, or give 'data.date=[year,month,day]'."
    table.refuse(np.append(pd.isna(dates), True)[codes], headers[-1], remedy)
    return codes, dates.to_numpy().astype("datetime64[D]")


def _one_column(table: Table, header: str, day_first: bool | None) -> tuple[np.ndarray, pd.DatetimeIndex]:
    if pd.api.types.is_datetime64_any_dtype(table[header]):
        codes, dates = pd.factorize(table[header])
        return codes, pd.DatetimeIndex(dates).tz_localize(None)
    labels = column_labels(table, header)
    table.refuse(labels.codes < 0, header, "Every row needs its date: fill the cell in, or remove the row.")
    for pattern, layout in _COMPACT.items():
        if np.mean([bool(re.fullmatch(pattern, name)) for name in labels.names]) > 0.99:
            return labels.codes, pd.to_datetime(labels.names, format=layout, errors="coerce")
    if all(re.fullmatch(r"[^\W\d]{3,9}[- ]\d{4}", name) for name in labels.names):  # as in Jun 2001
        return labels.codes, pd.to_datetime(labels.names, format="mixed", errors="coerce")
    if all(re.fullmatch(r"\d{5}", name) for name in labels.names):
        table.refuse(
            labels.codes >= 0,
            header,
            "It may be a spreadsheet's day number. Format the column as dates, and save it again.",
        )
    return labels.codes, pd.to_datetime(iso_dates(table, header, labels, day_first), format="ISO8601")


def _parts(table: Table, headers: Sequence[str]) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Year, month and day; year and month; or year and day of the year."""
    numbers = []
    for header in headers:
        labels = column_labels(table, header)
        plain = [re.sub(r"\.0+$", "", name) for name in labels.names]
        values = [
            int(name) if name.isdecimal() and len(name) < 5 else PLACE_IN_YEAR.get(name.casefold(), 0) for name in plain
        ]
        numbers.append(np.array([*values, 0])[labels.codes])
        table.refuse(numbers[-1] == 0, header, "data.date takes a year, a month and a day, each a whole number from 1.")
    table.refuse(numbers[0] < 1000, headers[0], "data.date starts with the year, which needs four digits.")
    codes, packed = pd.factorize(np.ravel_multi_index(numbers, [10_000] * len(numbers)))
    year, *rest = np.unravel_index(packed, [10_000] * len(numbers))
    if len(rest) == 1 and (rest[0].max() > 12 or re.search("doy|day|jul", headers[1].casefold())):
        dates = pd.to_datetime(year.astype(str), format="%Y") + pd.to_timedelta(rest[0] - 1, "D")
        return codes, dates.where(dates.year == year)
    parts = pd.DataFrame({"year": year, "month": rest[0], "day": rest[1] if rest[1:] else 1})
    return codes, pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))


def step_of(table: Table, place: np.ndarray, dates: np.ndarray) -> Step:
    """By the usual gap between the rows of the place that has most."""
    gaps = np.diff(np.unique(dates[place == np.bincount(place).argmax()])).astype(int)
    usual = int(np.bincount(gaps).argmax()) if len(gaps) else 0
    for step, allowed in _GAPS.items():
        if usual in allowed:
            return step
    apart = f"its rows mostly lie {usual} days apart" if usual else "it has only one date for each place"
    raise table.error(f"{apart}, but data.date takes daily, ten-daily or monthly rows. Resample it to one of those.")
