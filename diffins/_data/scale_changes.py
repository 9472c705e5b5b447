"""Columns that move to a wholly different level in some periods or zones, as where their unit changes.

Nothing is converted. A small factor, as from pounds to kilograms, goes unseen, and so does any in an erratic column.
"""

import numpy as np

from .._common.arrays import ratio
from .._common.errors import count, listing
from .._reading.layout import DERIVED
from .._reading.quantities import Quantity
from .panel import Panel

_STEP = 5.0  # the least factor between all values on one side of a change and all on the other
_LONE_STEP = 8.0  # where a side may be a single period or zone
_FEWEST_PERIODS = 3  # fewer on one side may be a run of disasters
_MOST_SERIES = 20_000
# The usual factor from one period to the next. Beyond the first, a column may jump by nature. Beyond the second, rain
# is that of a month or so, and can fail altogether.
_ERRATIC, _RAIN_OF_A_MONTH = 2.0, 1.35
_REMEDY = "If its unit or scale changes there, convert it to one: no figure can be trusted until then."


def scale_changes(panel: Panel, outcome: str) -> list[str]:
    rows = np.flatnonzero(panel.tally.has_rows)
    zone, unit = np.divmod(rows[:: -(-len(rows) // _MOST_SERIES)], panel.site.shape[1])
    zones, position = np.unique(zone, return_inverse=True)
    observed, features = (values.take(zones)[position, unit] for values in (panel.observed, panel.features))
    quantities = dict(zip(panel.feature_names, panel.feature_quantities, strict=True))
    columns = {name: features[..., n] for n, name in enumerate(panel.feature_names) if not name.startswith(DERIVED)}
    if len(rains := [values for name, values in columns.items() if quantities[name].is_rain]) > 1:
        columns["all rain together"] = np.sum(rains, axis=0)  # steadier than any one month's
    if panel.yields is not None:  # losses swing by any factor, and percentages are refused by their size
        columns[outcome] = panel.yields.take(zones)[position, unit]
    names = np.array([panel.zones[number] for number in zone])
    notes = []
    for name, values in columns.items():
        series, quantity = np.where(observed, values, np.nan), quantities.get(name, Quantity())
        if note := _change(panel, name, series, names, quantity, name == outcome):
            notes.append(f"{note} {_REMEDY}")
    return notes


def _change(
    panel: Panel, name: str, series: np.ndarray, zones: np.ndarray, quantity: Quantity, is_outcome: bool
) -> str | None:
    additive, swing = quantity.is_temperature, _usual_swing(series, panel.season)
    if not additive and swing > _ERRATIC:
        return None
    may_fail = quantity.is_rain and swing > _RAIN_OF_A_MONTH
    for season in range(panel.season.max() + 1):
        periods = np.flatnonzero((panel.season == season) & ~np.isnan(series).all(axis=0))
        own, names = series[:, periods], np.array(panel.periods)[periods]
        if len(periods) < 2 * _FEWEST_PERIODS:
            continue
        changed, at = _steps(own, additive, _STEP, _FEWEST_PERIODS)
        if changed.any():
            where = f"in {count(len(set(zones[changed])), 'zone')}: {listing(dict.fromkeys(zones[changed]), 4)}"
            return f"{name!r} moves to a wholly different level at period {str(names[at[changed][0]])!r} {where}."
        changed, at = _steps(np.nanmedian(own, axis=0)[None], additive, _LONE_STEP, _FEWEST_PERIODS if may_fail else 1)
        if changed[0] and len(own) >= 3:
            return f"{name!r} moves to a wholly different level in most zones at period {str(names[at[0]])!r}."
    levels = np.nanmedian(series, axis=1)
    order = np.argsort(levels)
    if not is_outcome and len(levels) >= 4:  # a yield is measured against its own trend, so zones may differ
        changed, at = _steps(levels[order][None], additive, _LONE_STEP, 1)
        if changed[0]:
            fewer = min(order[: at[0]], order[at[0] :], key=len)
            return f"{name!r} has a wholly different level in {listing(dict.fromkeys(zones[fewer]), 4)} than elsewhere."
    return None


def _usual_swing(series: np.ndarray, season: np.ndarray) -> float:
    """The median factor between a value and that season's next one. It has no end where the sign changes."""
    series = series[:, np.argsort(season, kind="stable")]
    low, high = np.minimum(series[:, 1:], series[:, :-1]), np.maximum(series[:, 1:], series[:, :-1])
    factors = np.where(low > 0, ratio(high, low), np.inf)[~np.isnan(low)]
    return float(np.quantile(factors, 0.5, method="lower")) if len(factors) else np.inf


def _steps(series: np.ndarray, additive: bool, step: float, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row's values form a low and a high set that are not mixed in time, and its first switch."""
    ranked, size = np.sort(series, axis=1), np.count_nonzero(~np.isnan(series), axis=1)[:, None]
    low, high, below = ranked[:, :-1], ranked[:, 1:], np.arange(1, series.shape[1])
    if additive:  # °C against °F or kelvin
        apart = high - low > np.maximum(1.5 * (low - ranked[:, :1]), 20.0)
    else:
        # The step must be wider than the larger side's own range, or it is only the tail of a wide distribution.
        top = np.nanmax(ranked, axis=1, keepdims=True, initial=0.0)
        width = np.where(2 * below >= size, ratio(low, ranked[:, :1]), ratio(top, high))
        apart = (ranked[:, :1] > 0) & (high > np.maximum(step, width) * low)
    apart &= (below >= fewest) & (size - below >= fewest)
    is_high = series >= np.take_along_axis(high, apart.argmax(axis=1)[:, None], axis=1)

    last_seen = np.maximum.accumulate(np.where(np.isnan(series), 0, np.arange(series.shape[1])), axis=1)
    has_begun = np.cumsum(~np.isnan(series), axis=1)[:, :-1] > 0
    switches = np.diff(np.take_along_axis(is_high, last_seen, axis=1), axis=1) & has_begun
    return apart.any(axis=1) & (switches.sum(axis=1) <= 2), switches.argmax(axis=1) + 1
