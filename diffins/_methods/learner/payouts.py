"""From a predictor's weights to smoothed payouts, for one block of zones."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from ..._common.arrays import Array, PerCell, PerZone, Scalar
from ..._common.smoothing import hinge, repeated
from ..._model.index.index import over_cells
from .state import Periods, StaticConfig, Zones


def predictor_output(config: StaticConfig, weights: PyTree, zones: Zones, periods: Periods) -> PerCell:
    assert zones.sites is not None
    output = over_cells(config.module(weights), zones.sites._replace(features=zones.inputs))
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
    pieces = contract.shape[-1] // 2
    columns, spread = contract.T, zones.spread[:, None, None]
    trigger, base = split_trigger(columns[0], zones.lowest) if config.flat_sums else (columns[0], None)
    base = 0.0 if base is None else base[:, None, None]
    slopes = [repeated(zones.payout_unit * jnp.exp(column), index) for column in columns[1 : 1 + pieces]]
    above = index - repeated(trigger, index)
    # The first corner is rounded in the index, so that a contract with no slope pays nothing.
    line = spread * base + slopes[0] * hinge(above, width)
    for piece in range(1, pieces):
        above = above - repeated(jnp.exp(columns[pieces + piece]), index)
        line = line + (slopes[piece] - slopes[piece - 1]) * hinge(above, width)
    if config.limited:
        cap = repeated(zones.payout_unit * jnp.exp(columns[-1]), index)
    cap_width = width * jnp.minimum(spread, jax.lax.stop_gradient(cap))
    if config.surrogate:
        straight = spread * base + slopes[0] * above
        return line, straight - hinge(straight - cap, cap_width)
    payout = line - hinge(line - cap, cap_width)
    return payout, payout
