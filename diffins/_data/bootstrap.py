"""Resampling whole periods, since zones share their weather and do not err independently."""

from collections.abc import Iterator

import numpy as np

from .panel import Panel


def resampled(panel: Panel, resamples: int, seed: int) -> Iterator[Panel]:
    """The panel with its periods weighted by how often each was drawn. Exposures stay as they are."""
    seen = panel.portfolio_weight > 0
    groups, member = np.unique(panel.group[seen], return_inverse=True)
    for draws in np.random.default_rng(seed).multinomial(len(groups), [1 / len(groups)] * len(groups), resamples):
        weight = np.zeros(len(seen))
        weight[seen] = draws[member] * panel.period_weight[seen]
        yield panel.reweighted(weight)
