"""Splits and resamples of whole periods, since zones share their weather and do not err independently."""

from typing import NamedTuple

import numpy as np

from .panel import Panel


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


def held_out_folds(panel: Panel, kind: str, folds: int) -> list[Fold]:
    """Of the periods that have outcomes. Those with only weather join any training that they cannot leak to."""
    counts, has_outcomes = panel.period_weight > 0, panel.tally.has_outcomes > 0

    def with_extra_weather(fold: Fold) -> Fold:
        extra = counts & ~has_outcomes & ~np.isin(panel.group, panel.group[fold.test])
        if kind == "forward":
            extra &= np.arange(len(extra)) < fold.test.argmax()
        return Fold(fold.train | extra, fold.test)

    return list(map(with_extra_weather, split(np.where(counts & has_outcomes, panel.group, -1), kind, folds)))


def resampled_weights(panel: Panel, resamples: int, seed: int) -> np.ndarray:
    """(resamples, periods): each period's weight times how often it was drawn."""
    seen = panel.portfolio_weight > 0
    groups, member = np.unique(panel.group[seen], return_inverse=True)
    draws = np.random.default_rng(seed).multinomial(len(groups), [1 / len(groups)] * len(groups), resamples)
    weights = np.zeros((resamples, len(seen)))
    weights[:, seen] = draws[:, member] * panel.period_weight[seen]
    return weights
