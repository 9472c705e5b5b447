"""Yields as agencies publish them: beside areas and production, with unsown years and rows that are totals."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._common.errors import InputError, listing
from ..._settings import Data
from .numbers import read_numbers
from .rows import Rows
from .table import Labels, Table, header_key

AREA = r"[aá]rea|acres|acreage|hectares|superficie"
PRODUCTION = r"production|produced|produ[cç]+[iã][oó]n?"
YIELD = r"yields?|yld|rendim[ie]+nto|rendement|ertrag"
_OF_ANY_CROP = rf"{AREA}|{PRODUCTION}|{YIELD}|sown|planted|seeded|harvested|total|crop|in|per|ha|t|tons|tonnes|kg|bu"
_TOLERANCE = 0.005  # an agency rounds each row
_MOST_IDS = 20_000
_FEWEST_PERIODS = 3


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"[(\[].*", "", header_key(name)))


def having(word: str, names: Iterable[str], of_crop: str | None = None) -> list[str]:
    """Find the names that have such a word. Beside the name `of_crop` they must speak of nothing that it does not."""
    found = [name for name in names if any(re.fullmatch(word, each) for each in _words(name))]
    if of_crop is None:
        return found
    return [name for name in found if all(re.fullmatch(_OF_ANY_CROP, x) or x in _words(of_crop) for x in _words(name))]


def as_yields(rows: Rows, data: Data, notes: list[str]) -> Rows:
    """Divide any production by its area, make a gap of each year that was not sown, and name any totals."""
    table, given = rows.origin, rows.roles["outcome"]
    assert data.crop_yield
    areas = _readable(table, having(AREA, table.headers, data.crop_yield), data)
    areas += [rows.roles["exposure"]] if "exposure" in rows.roles else []
    outcome, harvests = given, _readable(table, having(PRODUCTION, table.headers, data.crop_yield), data)
    if data.per_area:
        header = table.find(data.per_area, "data.per_area")
        areas.append(area := read_numbers(table, [header], data, notes)[:, 0])
        table.refuse(area < 0, header, "An area cannot be negative. If it marks a gap, list it in data.missing.")
        outcome = np.divide(given, area, out=np.where((given == 0) & (area == 0), 0, np.nan), where=area > 0)
    if areas and (outcome == 0).any() and (is_unsown := (outcome == 0) & (np.fmax.reduce(areas) == 0)).any():
        outcome = np.where(is_unsown, np.nan, outcome)
        notes.append(
            f"{table.name}: the area is 0 on {rows.places(is_unsown)}, so nothing was sown, and that is no loss. If a "
            "crop was sown and failed, give the sown area too."
        )
    notes += named_totals(rows, [*areas, *harvests])
    return replace(rows, roles=rows.roles | {"outcome": outcome})


def _readable(table: Table, headers: list[str], data: Data) -> list[np.ndarray]:
    """Nobody has asked for these columns, so a fault in one must not stop the run."""
    found = []
    for header in filter(table.holds_numbers, headers):
        with suppress(InputError):
            found.append(read_numbers(table, [header], data, [])[:, 0])
    return found


def named_totals(rows: Rows, amounts: list[np.ndarray]) -> list[str]:
    """Give a note on the zones, and on the units, whose amounts are the sum of other ones' in every period."""
    notes = []
    for ids, word in zip((rows.zone, rows.unit), rows.words, strict=False):
        if ids is None or len(ids.names) > _MOST_IDS:
            continue
        if found := sorted({name for each in amounts for name in _totals(ids, rows.period.codes, each)}):
            notes.append(
                f"{rows.origin.name}: each of the {word}s {listing(found)} is the sum of others, so it is a total. It "
                f"counts like any other {word}, so remove its rows, or keep the others with data.where."
            )
    return notes


def _totals(ids: Labels, period: np.ndarray, amounts: np.ndarray) -> list[str]:
    """A total is that of all other rows, or of the run of rows that it heads or ends in the file."""
    left = pd.Series(amounts).groupby([ids.codes, period]).sum().unstack(fill_value=0).loc[pd.unique(ids.codes)]
    found: list[str] = []
    while len(left) > 2:
        values = left.to_numpy()
        is_total = _sums_the_next(values) | _sums_the_next(values[::-1])[::-1]
        is_total = is_total if is_total.any() else _agree(values, values.sum(axis=0) - values)
        if not is_total.any():
            break
        found, left = [*found, *(ids.names[code] for code in left.index[is_total])], left[~is_total]
    return found


def _sums_the_next(values: np.ndarray) -> np.ndarray:
    so_far, row = values.cumsum(axis=0), np.arange(len(values))
    last = np.searchsorted(so_far.sum(axis=1), so_far.sum(axis=1) + (1 - _TOLERANCE) * values.sum(axis=1))
    last = np.minimum(last, row[-1])
    return (last > row + 1) & _agree(values, so_far[last] - so_far)


def _agree(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Amounts that never change may add up by chance."""
    varies = values.max(axis=1) > (1 + 4 * _TOLERANCE) * np.where(values > 0, values, np.inf).min(axis=1)
    is_close = (values == 0) | (np.abs(values - sums) <= _TOLERANCE * values)
    return is_close.all(axis=1) & varies & (np.count_nonzero(values, axis=1) >= _FEWEST_PERIODS)
