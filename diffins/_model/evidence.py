"""Whether predictions of unseen periods follow the losses more closely than chance would."""

import numpy as np

from .._common.arithmetic import ratio
from .._data.panel import Panel


def anomalies(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Each zone's departures from its mean by group of periods, weighted so that their squares sum to a variance."""
    chance = panel.by_group(panel.weight.sum(axis=1))
    departure = np.sum(panel.weight * (values - panel.zone_mean(values)[:, None, None]), axis=1)
    return ratio(panel.by_group(departure), np.sqrt(chance)) * (panel.zone_deviation(values) > 0)[:, None]


def evidence(panel: Panel, unseen: np.ndarray) -> float:
    """The covariance in standard deviations of those under shuffled periods. Zones that share weather count once."""
    seen = panel.by_group(panel.portfolio_weight) > 0
    pairs = anomalies(panel, unseen)[:, seen].T @ anomalies(panel, panel.loss)[:, seen]
    pairs = pairs - pairs.mean(axis=0) - pairs.mean(axis=1, keepdims=True) + pairs.mean()
    return float(ratio(np.trace(pairs), np.sqrt(np.sum(pairs**2) / max(len(pairs) - 1, 1))))
