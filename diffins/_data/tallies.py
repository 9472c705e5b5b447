"""What a panel's masks and weights add up to, for each zone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio
from .._runtime.passes import OnDevice, Summed, exactly_over_zones
from .block import PanelBlock


class Tally(NamedTuple):
    unit_weight: np.ndarray  # (zones, units)
    unit_chance: np.ndarray  # (zones, units): the unit's part of its zone's weight
    has_rows: np.ndarray  # (zones, units)
    exposure: np.ndarray  # (zones,): the sum over the zone's units, averaged over its periods
    duration: np.ndarray  # (zones,): the total weight of its periods
    samples: np.ndarray  # (zones,): how many of its cells have weight
    periods: np.ndarray  # (zones,): how many have a row
    groups: np.ndarray  # (zones,): how many independent ones have weight
    insured: np.ndarray  # (periods,): the exposure of the zones present
    has_outcomes: np.ndarray  # (periods,): how many cells are observed
    total_exposure: float
    total_duration: float


class Summary(NamedTuple):
    """Of each zone's values. All are 0 where it has no history."""

    mean: np.ndarray
    deviation: np.ndarray
    least: np.ndarray
    most: np.ndarray


@exactly_over_zones
def tally(observed: Array, amount: Array | None, *, period_weight: Array, group: Array | None) -> Tally:
    presence = jnp.where(observed, period_weight, 0.0)
    mass, duration = presence.sum(axis=-1), presence.max(axis=1).sum(axis=-1)
    unit_exposure = 1.0 * (mass > 0)
    if amount is not None:
        stated = jnp.where(jnp.isnan(amount), 0.0, presence)
        unit_exposure = ratio(jnp.sum(stated * jnp.nan_to_num(amount), axis=-1), stated.sum(axis=-1))
    size = jnp.where(unit_exposure.any(axis=1, keepdims=True), unit_exposure, 1.0)
    unit_weight = ratio(size, jnp.sum(size * mass, axis=1, keepdims=True))
    exposure = ratio(jnp.sum(unit_exposure * mass, axis=1), duration)
    block = PanelBlock(observed, None, unit_weight, None, None, period_weight, None, group)
    present = 1.0 * block.counted.any(axis=1)
    counts = (
        block.counted.sum(axis=(1, 2)),
        observed.any(axis=1).sum(axis=1),
        (block.by_group(present) > 0).sum(axis=1),
    )
    totals = map(Summed, (exposure @ present, observed.sum(axis=(0, 1)), exposure.sum(), duration.sum()))
    return Tally(unit_weight, unit_weight * mass, observed.any(axis=-1), exposure, duration, *counts, *totals)  # type: ignore[arg-type]


@exactly_over_zones
def summary(block: PanelBlock, values: Array) -> Summary:
    return Summary(block.mean(values), block.deviation(values), *block.extent(values))


@exactly_over_zones
def cell_weights(block: PanelBlock) -> OnDevice:
    return OnDevice(block.weight)


@exactly_over_zones
def masked_to(observed: Array, loss: Array, *, periods: Array) -> OnDevice:
    return OnDevice((observed & periods, jnp.where(observed & periods, loss, 0.0)))


@exactly_over_zones
def spliced(values: Array, others: Array, *, periods: Array) -> OnDevice:
    """`values`, with `others` in the given periods."""
    return OnDevice(jnp.where(periods, others, values))


@exactly_over_zones
def exposed(block: PanelBlock, rates: Array) -> Summed:
    return Summed(block.exposed(rates))


@exactly_over_zones
def unit_sums(block: PanelBlock, values: Array) -> Array:
    return jnp.sum(block.weight * block.masked(values), axis=-1)


@exactly_over_zones
def recorded(has_weather: Array, is_insured: Array, *, periods: Array) -> OnDevice:
    return OnDevice(has_weather & is_insured[..., None] & periods)
