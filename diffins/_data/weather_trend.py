"""`data.detrend`: moving past weather to today's climate, so that a warming record does not under-price heat."""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio, shrunk
from .._common.errors import InputError, listing
from .._reading.neighbours import LAG_SUFFIX
from .._reading.table.gap_codes import is_rain
from .._runtime.marks import ByCell
from .._runtime.programs import exactly_over_zones
from .block import PanelBlock
from .lines import Lines
from .panel import Panel


def detrended(panel: Panel, periods: np.ndarray, patterns: Sequence[str]) -> Panel:
    """With the trends of the given periods. Today is the last of those, and later weather is left as it is."""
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
    floor = np.array([0.0 if name in chosen and is_rain(name) else -np.inf for name in variables])
    moved = _moved(features, of_variables(variables), elapsed=elapsed, floor=floor)
    panel = replace(panel, features=moved, raw_features=features, raw_series=series)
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
