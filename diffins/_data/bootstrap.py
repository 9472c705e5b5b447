"""Resampling whole periods, since zones share their weather and do not err independently."""

import numpy as np

from .panel import Panel


def resampled_weights(panel: Panel, resamples: int, seed: int) -> np.ndarray:
    """(resamples, periods): each period's weight times how often it was drawn."""
    seen = panel.portfolio_weight > 0
    groups, member = np.unique(panel.group[seen], return_inverse=True)
    draws = np.random.default_rng(seed).multinomial(len(groups), [1 / len(groups)] * len(groups), resamples)
    weights = np.zeros((resamples, len(seen)))
    weights[:, seen] = draws[:, member] * panel.period_weight[seen]
    return weights
