"""Minibatches: the same training step, on a random sample of the zones that is weighted to stand for all."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._common.arrays import Array, ratio
from .._runtime.arrays import ZoneArray
from .._runtime.block_runner import current_place, on_each_device
from .._runtime.programs import compiled_whole
from .._runtime.streaming import sent_rows
from .state import Hyperparameters, Inputs, State, StaticConfig, Zones
from .step import random_keys, train_step

Rows = Int[Array, "devices batch"]  # among each device's own zones


def batch_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    """Only the batch's zones move their own parameters, with the optimiser's memory of those and their multipliers."""
    rows, stands_for = _sampled(config.batch_zones, inputs.hyper, state.step)
    streamed, resident = eqx.partition(inputs.zones, lambda leaf: isinstance(leaf, ZoneArray))
    sent = jax.tree.map(lambda cells: sent_rows(cells, rows), streamed)
    return _step_on(config, inputs._replace(zones=resident), sent, state, rows, stands_for)


@compiled_whole
def _step_on(
    config: StaticConfig, inputs: Inputs, sent: Zones, state: State, rows: Rows, stands_for: Float[Array, " zones"]
) -> tuple[State, Float[Array, "3"]]:
    axes = state.zone_axes()

    def own_of(state: State) -> PyTree:
        return jax.tree.map(lambda leaf, axis: None if axis < 0 else jnp.moveaxis(leaf, axis, 0), state, axes)

    def with_own(state: State, own: PyTree) -> State:
        return jax.tree.map(lambda leaf, axis, new: leaf if axis < 0 else jnp.moveaxis(new, 0, axis), state, axes, own)

    zones, taken = on_each_device(_taken, (rows, (inputs.zones, own_of(state))))
    zones, batch = eqx.combine(zones, sent), with_own(state, taken)
    weights = {name: stands_for * getattr(zones, name) for name in ("share", "importance", "fitting_weight")}
    # Each sums to 1 over all zones, and a batch that does so too is steadier where zones differ much in size.
    weights = {name: ratio(weight, weight.sum()) for name, weight in weights.items()}
    scaled = batch.multipliers._replace(objective_weight=weights["importance"])
    after, figures = train_step(
        config, inputs._replace(zones=zones._replace(**weights)), batch._replace(multipliers=scaled)
    )
    after = after._replace(multipliers=after.multipliers._replace(objective_weight=batch.multipliers.objective_weight))
    return with_own(after, on_each_device(_put_back, (rows, own_of(state), own_of(after)))), figures


def _taken(on_device: tuple[Rows, PyTree]) -> PyTree:
    (rows,), tree = on_device
    return jax.tree.map(lambda values: values[rows], tree)


def _put_back(on_device: tuple[Rows, PyTree, PyTree]) -> PyTree:
    (rows,), tree, batch = on_device
    return jax.tree.map(lambda values, new: values.at[rows].set(new), tree, batch)


@compiled_whole
def _sampled(batch: int, hyper: Hyperparameters, step: Array) -> tuple[Rows, Float[Array, " zones"]]:
    """A stratified sample: each device cuts its zones into as many runs as the batch has, and draws one from each.

    So no zone is drawn twice, nothing is shuffled, and a table that is sorted by place gives batches from all places.
    """
    place = current_place()
    each = place.zones // len(place.devices)
    zones = jnp.clip(hyper.zone_count.astype(jnp.int32) - each * np.arange(len(place.devices)), batch, each)[:, None]
    runs = np.arange(batch + 1)
    edges = runs * (zones // batch) + (runs / batch * (zones % batch) + 1e-3).astype(jnp.int32)  # with no overflow
    key = jax.random.wrap_key_data(random_keys(hyper, step)[1])
    return jax.random.randint(key, edges[:, 1:].shape, edges[:, :-1], edges[:, 1:]), jnp.diff(1.0 * edges).ravel()
