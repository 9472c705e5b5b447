"""Minibatches: the same training step, on a random sample of the zones that is weighted to stand for all."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._common.arrays import Array, ratio
from .placement import put_rows, state_layout, take_rows, zones_layout
from .state import Inputs, State, StaticConfig
from .step import random_keys, train_step


def batch_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    """Only the batch's zones move their own parameters, with the optimiser's memory of those and their multipliers."""
    rows, stands_for = _sampled(config, inputs, state)
    zones, layout = take_rows(config, zones_layout(inputs.zones), inputs.zones, rows), state_layout(state)
    batch = take_rows(config, layout, state, rows)
    weights = {name: stands_for * getattr(zones, name) for name in ("share", "importance", "fitting_weight")}
    # Each sums to 1 over all zones, and a batch that does so too is steadier where zones differ much in size.
    weights = {name: ratio(weight, weight.sum()) for name, weight in weights.items()}
    scaled = batch.multipliers._replace(objective_weight=weights["importance"])

    after, figures = train_step(
        config, inputs._replace(zones=zones._replace(**weights)), batch._replace(multipliers=scaled)
    )

    unscaled = after.multipliers._replace(objective_weight=batch.multipliers.objective_weight)
    return put_rows(config, layout, state, rows, after._replace(multipliers=unscaled)), figures


def _sampled(
    config: StaticConfig, inputs: Inputs, state: State
) -> tuple[Int[Array, "devices batch"], Float[Array, " batch"]]:
    """A stratified sample: each device cuts its zones into as many runs as the batch has, and draws one from each.

    So no zone is drawn twice, nothing is shuffled, and a table that is sorted by place gives batches from all places.
    """
    assert config.batch_zones is not None
    devices = len(config.devices)
    edges = np.arange(config.batch_zones + 1) * (inputs.zones.share.size // devices) // config.batch_zones
    key = random_keys(inputs.hyper, state)[1]
    return jax.random.randint(key, (devices, config.batch_zones), edges[:-1], edges[1:]), jnp.diff(1.0 * edges)
