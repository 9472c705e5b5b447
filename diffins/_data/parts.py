"""Samples of a panel's zones, of bounded size."""

import math
from dataclasses import replace

import numpy as np

from .._runtime.arrays import ZoneArray
from .panel import CELLS, Panel

_CELLS_FOR_QUANTILES = 200_000


def taken(panel: Panel, zones: np.ndarray) -> Panel:
    """Those zones, as a panel that each host has the whole of. Sites keep their numbers."""
    if len(zones) == len(panel.zones) and not panel.blocks.place().spans_hosts:
        return panel
    return _copied(panel, zones)


def _copied(panel: Panel, zones: np.ndarray) -> Panel:
    return panel.map_zones(lambda values: values.take(zones), [panel.zones[number] for number in zones])


def in_one_block(panel: Panel, zones: np.ndarray) -> Panel:
    """Those zones on one device, for a program that reads all cells at once."""
    whole = _copied(panel, zones)
    blocks = replace(whole.blocks, is_one_block=True)
    for name in CELLS:
        if (cells := getattr(whole, name)) is not None:
            cells.blocks = blocks
    return replace(whole, blocks=blocks)


def shuffled_rank(panel: Panel, seed: int) -> np.ndarray:
    return np.argsort(np.random.default_rng(seed).permutation(len(panel.zones)))


def first_zones(rank: np.ndarray, sizes: np.ndarray, most: int) -> np.ndarray:
    """The zones of least rank whose sizes sum to at most `most`, or else the very first."""
    order = np.argsort(rank)
    return np.sort(order[: max(np.sum(np.cumsum(sizes[order]) <= most), 1)])


def sampled_zones(panel: Panel, cells: int, seed: int) -> np.ndarray:
    """A seeded sample of whole zones with at most `cells` observations, or one zone if that has more."""
    if panel.tally.samples.sum() <= cells:
        return np.arange(len(panel.zones))
    is_insured = panel.exposure > 0
    rank = shuffled_rank(panel, seed) + len(panel.zones) * ~is_insured
    return first_zones(rank, np.where(is_insured, panel.tally.samples, cells + 1), cells)


def sample_of(panel: Panel, cells: int, seed: int) -> Panel:
    return taken(panel, sampled_zones(panel, cells, seed))


def sample_of_one_size(panel: Panel, cells: int, seed: int) -> Panel:
    """Counting the gaps too, so that panels of one padded shape give samples of one shape."""
    rank = shuffled_rank(panel, seed) + len(panel.zones) * (panel.exposure == 0)
    return taken(panel, first_zones(rank, np.full(len(rank), panel.loss.size // len(rank)), cells))


def sampled_values(panel: Panel, values: ZoneArray, less: np.ndarray | None = None) -> np.ndarray:
    """The observed cells' values, less each zone's own number, to take quantiles of. A large panel gives a sample."""
    zones = sampled_zones(panel, _CELLS_FOR_QUANTILES, 0)
    counted = panel.observed.take(zones) & (panel.period_weight > 0) & (panel.tally.unit_weight[zones, :, None] > 0)
    return (values.take(zones) - (0 if less is None else less[zones, None, None]))[counted]


def evenly_spaced(flags: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the flagged positions."""
    return np.flatnonzero(flags)[:: max(math.ceil(flags.sum() / most), 1)]
