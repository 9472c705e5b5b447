"""New weather against the training record: what cannot be what it claims, and what is merely extreme."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import ratio
from .._data.dated.seasons import NewWeather
from .._data.panel import Panel
from .._reading.layout import DERIVED
from .._reading.quantities import Quantity
from .._reading.table import Rows
from .._reading.table.ranges import looks_like_a_code

# In widths of the training range, beyond either end.
_UNUSUAL, _IMPOSSIBLE = 0.5, 2.0
_BELOW_ANY_DROUGHT = 1 / 3  # of the least on record. Above this, a low value is never put down to its unit
_NEVER_NEAR_ZERO = 0.35  # the least on record over the median. Below this, a true value may be next to nothing
_ENOUGH_ROWS = 10  # for a period's median to be steadier than any one row
_DEPTHS = {"inches for millimetres": 25.4, "metres for millimetres": 1000.0}
_PERCENT = {"a share for a percentage": 100.0, "shares for ten-thousandths": 10_000.0}
_SCALES = _DEPTHS | _PERCENT
_TEMPERATURES = {
    "°F for °C": lambda x: (x - 32) / 1.8,
    "°C for °F": lambda x: 1.8 * x + 32,
    "kelvin for °C": lambda x: x - 273.15,
    "°C for kelvin": lambda x: x + 273.15,
}


class Finding(NamedTuple):
    rows: np.ndarray  # a flag for each
    feature: int
    reason: str
    certain: bool  # if not, the user may vouch for the values


class _Conversion(NamedTuple):
    unit: str
    rows: np.ndarray
    firm: bool  # if not, a true drought could look the same


def screen(
    rows: Rows, site: np.ndarray, season: np.ndarray, panel: Panel, dated: NewWeather | None
) -> tuple[list[Finding], list[Finding]]:
    """What must not be paid on, and what is paid on with a note."""
    refused, unusual, quantities = list[Finding](), list[Finding](), panel.feature_quantities

    def conversions(columns: list[int], is_part: bool = False) -> list[_Conversion]:
        values, history = rows.features[:, columns].sum(axis=1), panel.features.host[..., columns].sum(axis=-1)
        own = quantities[columns[0]]
        by_row, by_period = _other_units(own, values, history, rows.period.codes, site, season, panel)
        # A dated column's months share their unit, so one dry month is a drought. And what has no role may fall to 0.
        if (panel.layout and is_part) or not np.isfinite(own.kind.possible).all():
            by_row = [each for each in by_row if each.unit not in _SCALES]
        elif dated and dated.records.files == 1:  # all zones' values of a variable then share their unit
            by_row = [_where_most_agree(each, rows.period.codes, ~np.isnan(values)) for each in by_row]
        return by_row + [each._replace(firm=each.firm and not is_part) for each in by_period]

    # One month may have next to no rain, but all months together cannot.
    rains = [number for number, own in enumerate(quantities[: len(rows.feature_names)]) if own.is_rain]
    if layout := panel.layout:
        rains = [number for number, (name, *_) in enumerate(layout.summaries.values()) if name == layout.rain]
    rains = rains if len(rains) > 1 else []
    of_all_rain = [each for each in conversions(rains) if each.firm] if rains else []
    for number, name in enumerate(rows.feature_names):
        values, seen = rows.features[:, number], panel.features.host[..., number][panel.observed.host]
        least, most = seen.min(), seen.max()
        if least == most or (dated and not _is_screened(name, dated)):
            continue
        may_fail = layout and layout.step_of(layout.summaries[name][0]) == "year"  # as a yield may
        beyond = np.maximum((0 if may_fail else least) - values, values - most) / (most - least)
        own, far = quantities[number], np.unique(values[beyond > 0.25])
        is_code = np.isin(values, [value for value in far if looks_like_a_code(value) or value in own.kind.fill_values])
        has_floor = own.is_rain or (not own.is_temperature and np.mean(seen == 0) > 0.01)
        negative = (least >= 0) & ((values < -1e-3) if has_floor else (values == -1) & (not own.is_temperature))
        units = conversions([number], number in rains) + (of_all_rain if number in rains else [])
        extreme = (beyond > _UNUSUAL) | ((least > 0) & (values < least / 2))
        tests = [
            (refused, is_code | negative, "is negative or a code for a gap"),
            *((refused, each.rows, f"seems to be in {each.unit}") for each in units if each.firm),
            (refused, beyond > _IMPOSSIBLE, "is far beyond any record, as in another unit"),
            *((unusual, each.rows, f"may be in {each.unit}") for each in units if not each.firm),
            (unusual, extreme, "is far outside the training range"),
        ]
        clear = site >= 0
        for position, (findings, flags, fault) in enumerate(tests):
            if (flags & clear).any():
                reason = f"{name!r} {fault} (training ran from {least:.4g} to {most:.4g})"
                findings.append(Finding(flags & clear, number, reason, certain=position == 0))
                clear = clear & ~flags
    return refused, unusual


def _is_screened(summary: str, dated: NewWeather) -> bool:
    """A derived variable is screened through those that it follows from. A month that no payout reads blocks none."""
    layout = dated.records.layout
    name, first, last = layout.summaries[summary]
    if summary.startswith(DERIVED):
        return False
    return bool(np.isnan(dated.stated[:, layout.measured.index(name), first : last + 1]).any())


def _where_most_agree(conversion: _Conversion, period: np.ndarray, is_known: np.ndarray) -> _Conversion:
    """A zone that is far drier than the others in its column has had a drought."""
    share = ratio(np.bincount(period, conversion.rows), np.bincount(period, is_known))[period]
    is_drought = conversion.unit in _SCALES and share[conversion.rows].max() < 0.5
    return conversion._replace(firm=conversion.firm and not is_drought)


def _other_units(
    own: Quantity,
    values: np.ndarray,
    history: np.ndarray,
    period: np.ndarray,
    site: np.ndarray,
    season: np.ndarray,
    panel: Panel,
) -> tuple[list[_Conversion], list[_Conversion]]:
    """Values that no period came near, and that one conversion makes ordinary: row by row, and for a whole period."""
    totals, counts = panel.by_site(history.astype(float)), panel.by_site(1.0 * panel.observed.host)
    history = np.where(counts > 0, ratio(totals, counts), np.nan)
    seen = history[counts > 0]
    found: list[_Conversion] = []

    usable = (site >= 0) & ~np.isnan(values) & ~((values < 0) & (seen.min() >= 0))
    for number in np.flatnonzero(np.bincount(period[usable]) >= _ENOUGH_ROWS):
        here = usable & (period == number)
        past = history[site[here]][:, (panel.season == season[here][0]) & counts.any(axis=0)]
        normal = ratio(np.nansum(past, axis=1), np.sum(~np.isnan(past), axis=1))
        medians = np.median(np.where(np.isnan(past), normal[:, None], past), axis=0)
        of_period = conversions_of(own, np.median(values[here], keepdims=True), medians)
        found += [each._replace(rows=here) for each in of_period]
    return conversions_of(own, values, seen), found


def conversions_of(own: Quantity, values: np.ndarray, seen: np.ndarray) -> list[_Conversion]:
    least, most = seen.min(), seen.max()
    margin = 0.25 * (most - least)

    def ordinary(converted: np.ndarray, floor: float = -np.inf) -> np.ndarray:
        return (converted >= max(least - margin, floor)) & (converted <= most + margin)

    found = []
    if own.is_temperature:
        far = np.maximum(least - values, values - most) > 15  # no heat wave or frost breaks a record by this much
        found = [_Conversion(unit, far & ordinary(convert(values)), True) for unit, convert in _TEMPERATURES.items()]
    elif least > 0:
        low, firm = values < _BELOW_ANY_DROUGHT * least, least > _NEVER_NEAR_ZERO * np.median(seen)
        scales = (_DEPTHS if own.is_rain else _PERCENT).items()
        found = [_Conversion(unit, low & ordinary(values * k, least / 2), firm) for unit, k in scales]
        found.append(_Conversion("a smaller unit", values > most / _BELOW_ANY_DROUGHT, True))
    return [each for each in found if each.rows.any()]
