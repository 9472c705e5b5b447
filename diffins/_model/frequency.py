"""Payout-frequency limits, which for a fixed index are a range for each zone's trigger."""

import numpy as np

from .._common.errors import InputError, count, listing
from .._data.panel import Panel
from .._settings import Contract
from .contracts import Contracts

_ROUNDING = 1e-12
_TIED = 1e-9  # of the index's range


def trigger_range(panel: Panel, predicted: np.ndarray, limits: Contract) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest trigger under which each zone is paid neither too often nor too seldom."""
    values, weights = panel.samples(predicted)
    weights = np.broadcast_to(weights, values.shape)
    least = values.min(axis=1, where=weights > 0, initial=np.inf, keepdims=True)
    values = np.where(weights > 0, values, least)
    order = np.argsort(-values, axis=1)
    values = np.take_along_axis(values, order, axis=1)
    reach = np.maximum(values[:, :1] - least, 1e-6 * np.abs(least) + 1e-12)
    # Slot k lies between the k-th and the next largest prediction; a trigger there pays the k largest.
    edges = np.hstack([values[:, :1] + 1e-3 * reach, values, least - 1e-3 * reach])
    upper, lower = edges[:, :-1], edges[:, 1:]
    frequency = np.hstack([0 * least, np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)])
    allowed = (upper - lower > _TIED * reach) & (frequency >= limits.min_frequency - _ROUNDING)
    allowed &= frequency <= limits.max_frequency + _ROUNDING
    if (stuck := panel.known & ~allowed.any(axis=1)).any():
        raise InputError(
            f"No trigger pays at least contract.min_frequency={limits.min_frequency:g} and at most "
            f"contract.max_frequency={limits.max_frequency:g} of the time in {count(int(stuck.sum()), 'zone')}: "
            f"{listing(np.array(panel.zones)[stuck])}. They have too few periods, or tied predictions. "
            "Widen the limits."
        )
    zone, first = np.arange(len(values)), allowed.argmax(axis=1)
    last = allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1)
    # The highest trigger is mid-slot, so that the last payout that counts is a real sum.
    return lower[zone, last] + 1e-3 * (upper - lower)[zone, last], (upper + lower)[zone, first] / 2


def within_frequency(panel: Panel, contracts: Contracts, predicted: np.ndarray, limits: Contract) -> Contracts:
    if not limits.limits_frequency:
        return contracts
    return contracts.with_trigger(np.clip(contracts.trigger, *trigger_range(panel, predicted, limits)))
