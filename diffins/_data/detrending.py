"""Choices about change over time: which yield trend to use, and moving past weather to today's climate.

The trend is chosen on a sample of zones, in NumPy.
"""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio, shrunk
from .._common.errors import InputError, listing
from .._reading.neighbours import LAG_SUFFIX
from .._runtime import ByCell, exactly_over_zones
from .device_panel import PanelBlock
from .panel import Panel
from .splits import first_zones, shuffled_rank, split
from .trend import Lines, Trend

_CELLS = 8_000  # neighbours share their history, so more add time and hardly any evidence
_FOLDS = 4
_PERIODS_FOR_A_CURVE = 20  # on fewer, a curve follows runs of good and bad years
_MARGIN = 0.98  # each trend must cut the squared error of the simpler ones to this share
# And by this many standard errors over the periods. Zones share their bad years, and a curve that sags through a run
# of those would hide the very losses that are to be insured.
_PROOF = 1.5


def chosen_trend(panel: Panel, periods: np.ndarray, kind: str) -> Trend:
    if panel.yields is None or kind in ("line", "none"):
        return Trend("line" if panel.yields is None else kind)
    sizes = np.full(len(panel.zones), panel.site.shape[1] * panel.period_count)
    zones = first_zones(shuffled_rank(panel, 0), sizes, _CELLS)
    yields, observed = panel.yields.take(zones), panel.observed.take(zones)
    weights = observed * panel.period_weight * periods
    used = weights.any(axis=(0, 1))
    if not used.any() or (kind == "auto" and len(np.unique(panel.group[used])) < _PERIODS_FOR_A_CURVE):
        return Trend()
    yields, weights, times, seasons = yields[..., used], weights[..., used], panel.times[used], panel.season_flags[used]
    relative = ratio(yields, Lines(weights, times, seasons).mean(yields))
    knots = times[0] + np.ptp(times) / 3, times[0] + 2 * np.ptp(times) / 3

    def fitted_to(kind: str, weights: np.ndarray) -> Trend:
        trend = Trend(kind, (float(knots[0]), float(knots[1])))
        if kind != "bend":
            return trend
        first, second = trend.changes_of_slope(Lines(weights, times, seasons), relative, shared=True)
        return trend._replace(bend=(float(first), float(second)))

    def unseen_errors(kind: str) -> np.ndarray:
        errors = np.zeros(len(times))
        for fold in split(panel.group[used], "interleaved", _FOLDS):
            trend = fitted_to(kind, weights * fold.train).fitted(relative, weights * fold.train, times, seasons)
            errors += np.sum(weights * fold.test * (trend > 0) * (relative - trend) ** 2, axis=(0, 1))
        return np.bincount(np.unique(panel.group[used], return_inverse=True)[1], errors)

    if kind == "auto":
        kind, least = "line", unseen_errors("line")
        for rival in ("none", "bend", "spline"):
            errors = unseen_errors(rival)
            gain = least - errors
            if errors.sum() < _MARGIN * least.sum() and gain.sum() > _PROOF * gain.std() * np.sqrt(len(gain)):
                kind, least = rival, errors
    return fitted_to(kind, weights)


def detrended(panel: Panel, periods: np.ndarray, patterns: Sequence[str]) -> Panel:
    """Detrend the weather with the trends of the given periods.

    Today is the last of those, and later weather is left as it is.
    """
    if not patterns:
        return panel
    features, series = panel.raw_features or panel.features, panel.raw_series or panel.series
    variables = [summary[0] for summary in panel.layout.summaries.values()] if panel.layout else panel.feature_names
    chosen, record = _chosen(panel, patterns), panel.only(periods).record
    slopes, noise = _slopes(record, features, times=panel.times)

    # Neighbours warm alike, so a zone's own slope counts only as far as the zones differ by more than chance.
    has_slope = noise > 0
    count = has_slope.sum(axis=(0, 1))
    slopes = shrunk(slopes, noise, lambda values: ratio((values * has_slope).sum(axis=(0, 1)), count))

    def of_variables(names: Sequence[str]) -> np.ndarray:
        """A dated variable has one slope for the whole season: the mean of those of its summaries."""
        mixing = np.array([[name == own and name in chosen for name in names] for own in variables]) * 1.0
        return slopes @ ratio(mixing, mixing.sum(axis=0))

    elapsed = np.maximum(panel.times[record.portfolio_weight > 0].max(initial=-np.inf) - panel.times, 0.0)
    floor = np.where(np.isin(variables, list(chosen)) & [own.is_rain for own in panel.feature_quantities], 0.0, -np.inf)
    moved = _moved(features, of_variables(variables), elapsed=elapsed, floor=floor)
    panel = replace(panel, features=moved, raw_features=features, raw_series=series).showing_features()
    if not (panel.layout and series):
        return panel
    return replace(panel, series=_moved(series, of_variables(panel.layout.variables), elapsed=elapsed, floor=-np.inf))


def _chosen(panel: Panel, patterns: Sequence[str]) -> set[str]:
    names, chosen = panel.layout.measured if panel.layout else panel.feature_names, set()
    for pattern in patterns:
        found = [n for n in names if fnmatch.fnmatchcase(n.removesuffix(LAG_SUFFIX).casefold(), pattern.casefold())]
        if not found:
            raise InputError(f"data.detrend: {pattern!r} matches no feature. Choose from {listing(names, 30)}.")
        if panel.layout and panel.layout.rain in found:
            raise InputError("data.detrend cannot shift dated rain, since dry days would turn wet. Leave it out.")
        chosen.update(found)
    return chosen


@exactly_over_zones
def _slopes(block: PanelBlock, features: Array, *, times: Array) -> tuple[Array, Array]:
    """(zones, units, features): each slope, and its variance under chance."""
    lines, values = Lines(block.weight[:, :, None], times, block.seasons), jnp.moveaxis(features, -1, 2)
    noise = ratio(lines.mean((values - lines.through(values)) ** 2), lines.variance * jnp.maximum(lines.count - 2, 1))
    chance = ratio(block.weight, block.weight.sum(axis=-1, keepdims=True))[:, :, None]
    noise = (noise + 1e-300) * (lines.variance > 0) / block.seasons.shape[1]
    return jnp.sum(chance * lines.slope(values), axis=-1), jnp.sum(chance * noise, axis=-1)


@exactly_over_zones
def _moved(values: Array, slopes: Array, *, elapsed: Array, floor: Array) -> ByCell:
    shift = slopes[:, :, None] * elapsed[:, None]
    shift = shift if values.ndim == 4 else shift[..., None]
    return ByCell(jnp.maximum(values + shift, floor).astype(values.dtype))
