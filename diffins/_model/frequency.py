"""Payout-frequency limits, which for a fixed index are a range for each zone's trigger."""

import jax.numpy as jnp
import numpy as np

from .._common.errors import InputError, count, listing
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._runtime.blocks import ZoneArray
from .._runtime.passes import Array, exactly_over_zones
from .._settings import Contract
from .contracts import Contracts

_ROUNDING = 1e-12
_TIED = 1e-9  # of the index's range


def trigger_range(panel: Panel, predicted: ZoneArray, limits: Contract) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest trigger under which each zone is paid neither too often nor too seldom."""
    lowest, highest, is_possible = _range(
        panel.record, predicted, least=limits.min_frequency, most=limits.max_frequency
    )
    if (stuck := panel.known & ~is_possible).any():
        raise InputError(
            f"No trigger pays at least contract.min_frequency={limits.min_frequency:g} and at most "
            f"contract.max_frequency={limits.max_frequency:g} of the time in {count(int(stuck.sum()), 'zone')}: "
            f"{listing(np.array(panel.zones)[stuck])}. They have too few periods, or tied predictions. "
            "Widen the limits."
        )
    return lowest, highest


@exactly_over_zones
def _range(block: PanelBlock, predicted: Array, *, least: Array, most: Array) -> tuple[Array, Array, Array]:
    (values, weights), bottom = block.samples(predicted), block.extent(predicted)[0][:, None]
    values = jnp.where(weights > 0, values, bottom)
    order = jnp.argsort(-values, axis=1)
    values = jnp.take_along_axis(values, order, axis=1)
    reach = jnp.maximum(values[:, :1] - bottom, 1e-6 * jnp.abs(bottom) + 1e-12)
    # Slot k lies between the k-th and the next largest prediction; a trigger there pays the k largest.
    edges = jnp.hstack([values[:, :1] + 1e-3 * reach, values, bottom - 1e-3 * reach])
    upper, lower = edges[:, :-1], edges[:, 1:]
    frequency = jnp.hstack([0 * bottom, jnp.cumsum(jnp.take_along_axis(weights, order, axis=1), axis=1)])
    allowed = (upper - lower > _TIED * reach) & (frequency >= least - _ROUNDING) & (frequency <= most + _ROUNDING)
    zone, first = jnp.arange(len(values)), allowed.argmax(axis=1)
    last = allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1)
    # The highest trigger is mid-slot, so that the last payout that counts is a real sum.
    return lower[zone, last] + 1e-3 * (upper - lower)[zone, last], (upper + lower)[zone, first] / 2, allowed.any(axis=1)


def within_frequency(panel: Panel, contracts: Contracts, predicted: ZoneArray, limits: Contract) -> Contracts:
    if not limits.limits_frequency:
        return contracts
    return contracts.with_trigger(np.clip(contracts.trigger, *trigger_range(panel, predicted, limits)))
