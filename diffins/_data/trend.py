"""Yields become losses: the shortfall from a straight trend."""

import numpy as np

from .._common.arithmetic import ratio

_PERIODS_FOR_A_SLOPE = 5  # through fewer, a line explains the bad years away
_ROUNDING = 1e-10  # a yield on its trend has no loss
_FLOOR = 0.1  # of the mean yield; an extrapolated line must not reach zero


def shortfall(yields: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`clip(1 − yield / trend, 0, 1)` for (zones, units, periods) yields.

    Only cells with positive `weights` shape the trend. Each unit has its own; one with no such cell takes its
    zone's.
    """
    own = trend(yields, times, weights)
    if yields.shape[1] > 1:
        total = weights.sum(axis=1, keepdims=True)
        zone_yields = ratio(np.sum(weights * yields, axis=1, keepdims=True), total)
        own = np.where(weights.any(axis=-1, keepdims=True), own, trend(zone_yields, times, total))
    loss = np.minimum(1 - ratio(yields, own), 1.0)
    return np.where((own > 0) & (loss > _ROUNDING), loss, 0.0)


def trend(yields: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    chance = ratio(weights, weights.sum(axis=-1, keepdims=True))
    level = np.sum(chance * yields, axis=-1, keepdims=True)
    elapsed = times - np.sum(chance * times, axis=-1, keepdims=True)
    variance = np.sum(chance * elapsed**2, axis=-1, keepdims=True)
    enough = (np.sum(weights > 0, axis=-1, keepdims=True) >= _PERIODS_FOR_A_SLOPE) & (variance > 0)
    slope = np.sum(chance * elapsed * yields, axis=-1, keepdims=True) / np.where(enough, variance, np.inf)
    return np.maximum(level + slope * elapsed, _FLOOR * level)
