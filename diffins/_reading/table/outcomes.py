"""Outcomes, and tables of them that read cleanly but probably do not mean what they would be taken for.

Agencies publish yields beside areas and production, with unsown years and rows that are totals.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._common.errors import InputError, listing
from ..._settings import Data
from .features import mixed_units
from .numbers import read_numbers
from .periods import are_dates
from .ranges import distinct_values, looks_like_a_code
from .request import where_setting
from .rows import Rows
from .table import Labels, Table, few_labels, header_key

_MOST_LOSS_RATE, _LEAST_LOSS_RATE = 1.5, -5.0  # beyond these a "rate" is a percentage or an amount
_ONE_SEASON = 0.25  # in years
_ENOUGH_PAIRS = 5
_STATISTICS = r"\b(yield|area|production|acres|price|value|stocks)\b"
_MOST_STATISTICS = 50  # a column with more values than that is not a list of statistics
_ENOUGH_VALUES = 20  # to tell what is ordinary


def check_outcomes(rows: Rows, header: str, data: Data, cap: float, notes: list[str]) -> None:
    table, outcome = rows.origin, rows.roles["outcome"]
    if data.crop_yield:
        table.refuse(outcome < 0, header, "A yield cannot be negative. If it marks a gap, list it in data.missing.")
        if (outcome == 0).any():
            notes.append(
                f"{table.name}: a yield of 0 counts as a total loss on {rows.places(outcome == 0)}. "
                f"If 0 marks a gap, add 'data.missing=[{header}:0]'."
            )
    elif cap <= 1:
        table.refuse(
            (outcome > _MOST_LOSS_RATE) | (outcome < _LEAST_LOSS_RATE),
            header,
            f"Under contract.cap={cap:g} a loss is a rate, so divide percentages by 100. For money, set "
            "contract.cap and pricing.max_premium in money too; for yields, use data.crop_yield.",
        )


def refuse_mixed_statistics(table: Table, outcome: str, ids: Sequence[str]) -> None:
    """Statistics offices put area, production and yield in one column of values, and name each in another."""
    for header in table.headers:
        if header == outcome or not (items := few_labels(table, header, _MOST_STATISTICS)):
            continue
        kinds = {kind for name in items.names for kind in re.findall(_STATISTICS, name.casefold())[:1]}
        is_item = bool(re.fullmatch("data.item", header_key(header))) and header not in ids
        if len(items.names) > 1 and (is_item or ("yield" in kinds and len(kinds) > 1) or len(kinds) > 2):
            yields = [number for number, name in enumerate(items.names) if "yield" in name.casefold()]
            usual = max(yields or range(len(items.names)), key=lambda number: np.sum(items.codes == number))
            remedy = (
                f"The rows hold different statistics, not farms or seasons: {listing(items.names, 4)}. "
                f"Keep one, as with '{where_setting({header: items.names[usual]})}'."
            )
            table.refuse((items.codes != usual) & (items.codes >= 0), header, remedy)


def check_complete_rows(rows: Rows, header: str, role_columns: list[str], data: Data, notes: list[str]) -> None:
    """Look over the rows that will be trained on, whose outcomes stand under `header`."""
    notes += mixed_units(rows.origin) + (_units_of_different_size(rows) if data.crop_yield else [])
    _refuse_staggered_dates(rows)
    measured = dict(zip(rows.feature_names, rows.features.T, strict=True))
    notes += _strays(rows, measured | ({header: rows.roles["outcome"]} if data.crop_yield else {}))
    notes += _unmatched_markers(data, [*rows.feature_names, *(data.features if data.date else ()), *role_columns])


def _units_of_different_size(rows: Rows) -> list[str]:
    """A zone's farms have yields of one size. Units that differ widely everywhere are something else."""
    if not rows.unit or len(rows.unit.names) > _MOST_STATISTICS:
        return []
    levels = pd.Series(rows.roles["outcome"]).groupby([rows.zone.codes, rows.unit.codes]).median().unstack()
    usual = levels.div(levels.median(axis=1), axis=0).median()
    if not usual.max() > 3 * usual.min():
        return []
    least, most = (rows.unit.names[code] for code in (usual.idxmin(), usual.idxmax()))
    return [
        f"{rows.origin.name}: under data.unit, {most!r} has over three times the yield of {least!r}, yet both are "
        "insured as farms under one contract. If they are different statistics or crops, keep one with data.where."
    ]


def _refuse_staggered_dates(rows: Rows) -> None:
    """Were each zone's harvest date a period, one season would be trained on and held out at once."""
    close = np.diff(rows.times) < _ONE_SEASON
    if not (close.any() and are_dates(rows.period.names)):
        return
    unit = rows.unit.codes if rows.unit else 0
    cells = pd.DataFrame({"zone": rows.zone.codes, "unit": unit, "at": rows.period.codes})
    runs_on = close[cells.merge(cells.assign(at=cells["at"] - 1))["at"]].sum()
    # Random gaps leave a zone in both of two close periods about this often. Dates of its own hardly ever do.
    present = np.bincount(rows.period.codes)
    by_chance = close @ (present[:-1] * present[1:]) / len(cells[["zone", "unit"]].drop_duplicates())
    if by_chance >= _ENOUGH_PAIRS and runs_on < by_chance / 10:
        first = int(np.argmax(close))
        raise rows.origin.error(
            f"zones have dates of their own for one season, such as {listing(rows.period.names[first : first + 2])}. "
            "A period must be common to all zones: set data.period to a column of years or seasons.",
            int(np.argmax(rows.period.codes == first + 1)),
        )


def _strays(rows: Rows, columns: dict[str, np.ndarray]) -> list[str]:
    """Notes on values so far from all others that they may be codes for a gap, or slips."""
    return [
        f"{rows.origin.name}: {header!r} is {value:g} on {rows.places(column == value)}, far from its other values. "
        f"It is used as it stands; if it marks a gap, add 'data.missing=[{header}:{str(value).removesuffix('.0')}]'."
        for header, column in columns.items()
        for value in _far_out(distinct_values(column)[0])
    ]


def _far_out(values: np.ndarray) -> list[float]:
    if len(values) < _ENOUGH_VALUES:
        return []
    low, high = values[3], values[-4]

    def far(value: float) -> bool:
        is_code = looks_like_a_code(value)
        return max(low - value, value - high) > (0.25 if is_code else 3.0) * (high - low)

    return list(filter(far, [*values[:3].tolist(), *values[-3:].tolist()]))


def _unmatched_markers(data: Data, headers: Sequence[str]) -> list[str]:
    known = tuple(f"{header_key(header)}:" for header in headers)
    lost = [x for x in data.missing if re.match(r"\w.*:.", x.strip()) and not header_key(x).startswith(known)]
    note = f"data.missing: {listing(lost)} names no column in use, so it marks only cells with that very text."
    return [note] if lost else []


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
