"""From a predictor's weights to smoothed payouts, for one block of zones."""

import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._common.arrays import Array, PerCell, PerZone, Scalar
from .._common.smoothing import hinge, repeated
from .._model.index.index import Observation, over_cells
from ..losses import smooth_payout
from .state import Periods, StaticConfig, Zones


def observations(zones: Zones, periods: Periods, key: PRNGKeyArray | None) -> Observation:
    assert zones.sites is not None
    days = periods.days if zones.sites.days is None else zones.sites.days
    return zones.sites._replace(features=zones.inputs, days=days, key=key)


def predictor_output(
    config: StaticConfig, weights: PyTree, zones: Zones, periods: Periods, key: PRNGKeyArray | None
) -> PerCell:
    output = over_cells(config.module(weights), observations(zones, periods, key))
    return output - unit_moments(output, zones.outcomes(periods).weight)[0] if config.recentred else output


def unit_moments(index: PerCell, weight: PerCell) -> tuple[Float[Array, "zones units 1"], ...]:
    """Each unit's mean and standard deviation over the periods. The second is never quite 0."""
    chance = weight / (weight.sum(axis=-1, keepdims=True) + 1e-30)
    mean = jnp.sum(chance * index, axis=-1, keepdims=True)
    return mean, jnp.sqrt(jnp.sum(chance * (index - mean) ** 2, axis=-1, keepdims=True) + 1e-20)


def split_trigger(trigger: PerZone, lowest: PerZone) -> tuple[PerZone, PerZone]:
    """Below the data, lowering a trigger only adds a flat sum. Counted as that sum, it does not fade with the slope."""
    flat_sum = (lowest - trigger) * (trigger < lowest)
    return trigger + flat_sum, flat_sum


def payouts(
    config: StaticConfig,
    contract: Float[Array, "zones terms"],
    index: PerCell,
    zones: Zones,
    cap: Scalar,
    width: Scalar,
) -> tuple[PerCell, PerCell]:
    """What the insurer is charged for and what the farmer is credited with. Only the surrogate's differ."""
    if config.sheet:
        return (_capped_sum(contract * jnp.array([0, *config.sheet]), index, zones, cap, width),) * 2
    pieces = contract.shape[-1] // 2
    trigger, sizes = contract[:, 0], jnp.exp(contract[:, 1:].T)
    slopes, lengths = zones.payout_unit * sizes[:pieces], sizes[pieces:-1]
    limit = zones.payout_unit * sizes[-1] if config.limited else jnp.full_like(trigger, cap)
    flat_sum = jnp.zeros_like(trigger)
    if config.flat_sums:
        trigger, flat_sum = split_trigger(trigger, zones.lowest)
        flat_sum *= zones.spread
    if config.surrogate:
        return _convex_bounds(index, trigger, slopes[0], flat_sum, zones.spread, cap, width)

    # The pieces are ramps end to end. Corners are rounded in the index, so that a contract with no slope pays nothing.
    paid_so_far = jnp.minimum(flat_sum, limit)
    payout, start = repeated(paid_so_far, index) if config.flat_sums else 0.0, trigger
    for piece, slope in enumerate(slopes):
        to_limit = (limit - paid_so_far) / slope
        length = jnp.minimum(lengths[piece], to_limit) if piece < pieces - 1 else to_limit
        ramp = smooth_payout(index, 1.0, -repeated(start, index), repeated(length, index), smoothing=width)
        payout += repeated(slope, index) * ramp
        start, paid_so_far = start + length, paid_so_far + slope * length
    return payout, payout


def _capped_sum(contract: Float[Array, "zones 3"], index: PerCell, zones: Zones, cap: Scalar, width: Scalar) -> PerCell:
    """A sheet has no trigger. Its other two terms are the logs of what multiplies all its limits, and its cap."""
    assert zones.sheet_cap is not None
    scale, limit = jnp.exp(contract[:, 1]), jnp.minimum(zones.sheet_cap * jnp.exp(contract[:, 2]), cap)
    total = repeated(scale, index) * jnp.maximum(index, 0.0)  # a simulated season may lie below 0
    return total - hinge(total - repeated(limit, index), (width * limit / 2 + 1e-9)[:, None, None])


def _convex_bounds(
    index: PerCell, trigger: PerZone, slope: PerZone, flat_sum: PerZone, spread: PerZone, cap: Scalar, width: Scalar
) -> tuple[PerCell, PerCell]:
    """The LP's: it charges for a payout with no cap, and credits one with no floor."""
    above, slopes = index - repeated(trigger, index), repeated(slope, index)
    line = flat_sum[:, None, None] + slopes * above
    with_no_cap = flat_sum[:, None, None] + slopes * hinge(above, width)
    return with_no_cap, line - hinge(line - cap, width * jnp.minimum(spread, cap)[:, None, None])
