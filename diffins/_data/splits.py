"""Parts of a panel: samples of its zones, and folds and resamples of whole periods.

Zones share their weather and do not err independently, so a period is never split.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.errors import InputError
from .._runtime import ZoneArray
from .._settings import Evaluate
from .panel import CELLS, Panel

_CELLS_FOR_QUANTILES = 200_000


def taken(panel: Panel, zones: np.ndarray) -> Panel:
    """Copy those zones, as a panel that each host has the whole of. Sites keep their numbers."""
    if len(zones) == len(panel.zones) and not panel.blocks.place().spans_hosts:
        return panel
    return _copied(panel, zones)


def _copied(panel: Panel, zones: np.ndarray) -> Panel:
    return panel.map_zones(lambda values: values.take(zones), [panel.zones[number] for number in zones])


def in_one_block(panel: Panel, zones: np.ndarray) -> Panel:
    """Put those zones on one device, for a program that reads all cells at once."""
    whole = _copied(panel, zones)
    blocks = replace(whole.blocks, is_one_block=True)
    cells = {name: ZoneArray(x.host, blocks) for name in CELLS if (x := getattr(whole, name)) is not None}
    return replace(whole, blocks=blocks, **cells)  # type: ignore[arg-type]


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
    """Choose at most `most` of the flagged positions."""
    return np.flatnonzero(flags)[:: max(math.ceil(flags.sum() / most), 1)]


class Fold(NamedTuple):
    train: np.ndarray  # a flag for each period
    test: np.ndarray


def split(group: np.ndarray, kind: str, folds: int) -> list[Fold]:
    """`group` numbers the periods in time order, alike for those that stay together, and −1 for those to skip.

    There are fewer folds than asked where the periods are too few, and none with a single period.
    """
    usable = group >= 0
    rank = np.searchsorted(np.unique(group[usable]), group)
    size = int(rank[usable].max()) + 1
    if folds == 0 or size < 2:
        return []
    first = (size + 1) // 2 if kind == "forward" else 0
    folds = size if kind == "leave_one_out" else min(folds, size - first)
    fold = rank % folds if kind == "interleaved" else (rank - first) * folds // (size - first)
    earlier_only = kind == "forward"
    return [Fold(usable & (fold < k if earlier_only else fold != k), usable & (fold == k)) for k in range(folds)]


def inner_folds(panel: Panel, folds: int) -> list[Fold]:
    """Folds within the periods that a method was given, for whatever it chooses from data."""
    return split(np.where(panel.portfolio_weight > 0, panel.group, -1), "interleaved", folds)


def held_out_folds(panel: Panel, wanted: Evaluate) -> list[Fold]:
    """Make the folds of the periods that have outcomes.

    Those with only weather join any training that they cannot leak to.
    """
    counts, has_outcomes = panel.period_weight > 0, panel.tally.has_outcomes > 0

    def with_extra_weather(fold: Fold) -> Fold:
        extra = counts & ~has_outcomes & ~np.isin(panel.group, panel.group[fold.test])
        if wanted.split == "forward":
            extra &= np.arange(len(extra)) < fold.test.argmax()
        return Fold(fold.train | extra, fold.test)

    usable = counts & has_outcomes
    if wanted.test:
        return [with_extra_weather(_named_fold(panel, usable, wanted))]
    return list(map(with_extra_weather, split(np.where(usable, panel.group, -1), wanted.split, wanted.folds)))


def _named_fold(panel: Panel, usable: np.ndarray, wanted: Evaluate) -> Fold:
    """A year names all its seasons, and a period takes along any that it is always held out with."""
    names, years = np.array(panel.periods), np.floor(panel.times).astype(int).astype(str)
    test = np.zeros(len(names), bool)
    for name in wanted.test:
        named = usable & ((names == name) if name in panel.periods or not panel.seasons else (years == name))
        if not named.any():
            raise InputError(
                f"evaluate.test names {name!r}, which is no period with an outcome. Choose from those between "
                f"{str(names[usable][0])!r} and {str(names[usable][-1])!r}."
            )
        test |= usable & np.isin(panel.group, panel.group[named])
    train = usable & ~test
    if wanted.split == "forward":
        train[test.argmax() :] = False
    if not train.any():
        raise InputError("evaluate.test leaves no period to train on. Name fewer, or later ones.")
    return Fold(train, test)


def resampled_weights(panel: Panel, resamples: int, seed: int) -> np.ndarray:
    """(resamples, periods): each period's weight times how often it was drawn."""
    seen = panel.portfolio_weight > 0
    groups, member = np.unique(panel.group[seen], return_inverse=True)
    draws = np.random.default_rng(seed).multinomial(len(groups), [1 / len(groups)] * len(groups), resamples)
    weights = np.zeros((resamples, len(seen)))
    weights[:, seen] = draws[:, member] * panel.period_weight[seen]
    return weights


def resampled_years(panel: Panel, resamples: int, seed: int) -> np.ndarray:
    """Give weights like `resampled_weights`, in which a year is drawn as often in every panel that has it.

    Each year's count is Poisson's and follows from the year alone, so no panel needs to know the others' years.
    """
    _, first, member = np.unique(panel.group, return_index=True, return_inverse=True)
    years = np.floor(panel.times[first][member]).astype(np.int64)
    counts = [np.random.default_rng([seed, year % 2**32]).poisson(size=resamples) for year in years.tolist()]
    return np.transpose(counts) * panel.period_weight * (panel.portfolio_weight > 0)
