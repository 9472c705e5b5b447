"""Where the loop's arrays live: on one device, sharded by zones over several, or streamed from the host."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, SingleDeviceSharding
from jaxtyping import Float, Int, PyTree, Shaped

from ..._common.arrays import Array
from ..._runtime.blocks import AXIS, Place, ZoneArray, ZoneSplit, mesh_of
from ..._runtime.timing import timed
from .state import Inputs, Parameters, State, StaticConfig, Zones

_SPLIT, _WHOLE = PartitionSpec(AXIS), PartitionSpec()
_STREAMED = ("loss", "inputs", "observed", "recorded", "seasons")
_on_host: dict[int, tuple[np.ndarray | None, ...]] = {}
_handles = itertools.count()


def _sharding(config: StaticConfig, spec: PartitionSpec) -> jax.sharding.Sharding:
    return (
        SingleDeviceSharding(config.devices[0])
        if len(config.devices) == 1
        else NamedSharding(mesh_of(config.devices), spec)
    )


def state_layout(state: State) -> State:
    """A `PartitionSpec` for every array. An optimiser's state is split where it mirrors the zones' parameters."""
    blocks = np.shape(state.params.zones.auxiliary)

    def mirrored(leaf: Shaped[Array, "..."]) -> PartitionSpec:
        axes = [axis for axis in (0, 1) if np.shape(leaf)[axis : axis + 2] == blocks]  # a memory of steps may lead
        return PartitionSpec(*[None] * axes[0], AXIS) if axes else _WHOLE

    layout = State(_WHOLE, Parameters(_WHOLE, _SPLIT), jax.tree.map(mirrored, state.opt_state), _SPLIT, _WHOLE)  # type: ignore[arg-type]
    return jax.tree.broadcast(layout, state)


def zones_layout(zones: Zones) -> Zones:
    return jax.tree.broadcast(_SPLIT, zones)


def over_blocks(config: StaticConfig, visit: Callable, whole: PyTree, blocks: PyTree) -> tuple[PyTree, PyTree]:
    """`visit(whole, block)` returns what is to be summed over all blocks, and what is kept for each."""

    def on_one_device(whole: PyTree, blocks: PyTree) -> tuple[PyTree, PyTree]:
        if len(jax.tree.leaves(blocks)[0]) == 1:  # see `StaticConfig.convolves_on_cpu`
            summed, kept = jax.tree.map(lambda x: x[None], visit(whole, jax.tree.map(lambda x: x[0], blocks)))
        else:
            summed, kept = jax.lax.map(partial(visit, whole), blocks)
        summed = jax.tree.map(lambda parts: parts.sum(axis=0), summed)
        return jax.lax.psum(summed, AXIS) if len(config.devices) > 1 else summed, kept

    if len(config.devices) == 1:
        return on_one_device(whole, blocks)
    specs: dict[str, Any] = {"in_specs": (_WHOLE, _SPLIT), "out_specs": (_WHOLE, _SPLIT)}
    return jax.shard_map(on_one_device, mesh=mesh_of(config.devices), check_vma=False, **specs)(whole, blocks)


def take_rows(config: StaticConfig, layout: PyTree, tree: PyTree, rows: Int[Array, "devices batch"]) -> PyTree:
    """Each device's `rows` among its own zones, as one block. What the `layout` does not split stays as it is."""

    def taken(axis: int, rows: Int[Array, " batch"], blocks: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        return blocks[(*[slice(None)] * axis, *jnp.divmod(rows[None], blocks.shape[axis + 1]))]

    return _by_rows(config, taken, layout, rows, tree)


def put_rows(
    config: StaticConfig, layout: PyTree, tree: PyTree, rows: Int[Array, "devices batch"], batch: PyTree
) -> PyTree:
    """The other way round. What is not split is the batch's."""

    def put(axis: int, rows: Int[Array, " batch"], new: Shaped[Array, "..."], blocks: jax.Array) -> jax.Array:
        return blocks.at[(*[slice(None)] * axis, *jnp.divmod(rows[None], blocks.shape[axis + 1]))].set(new)

    return _by_rows(config, put, layout, rows, batch, tree)


def _by_rows(
    config: StaticConfig, change: Callable, layout: PyTree, rows: Int[Array, "devices batch"], *trees: PyTree
) -> PyTree:
    def on_one_device(rows: Int[Array, "1 batch"], *trees: PyTree) -> PyTree:
        def of_leaf(spec: PartitionSpec, *leaves: jax.Array) -> jax.Array:
            return change(len(spec) - 1, rows[0], *leaves) if AXIS in spec else leaves[0]

        return jax.tree.map(of_leaf, layout, *trees)

    if len(config.devices) == 1:
        return on_one_device(rows, *trees)
    specs: dict[str, Any] = {"in_specs": (_SPLIT, *[layout] * len(trees)), "out_specs": layout}
    return jax.shard_map(on_one_device, mesh=mesh_of(config.devices), check_vma=False, **specs)(rows, *trees)


def kept_in_place(
    config: StaticConfig, state: State, history: Float[Array, "steps 3"]
) -> tuple[State, Float[Array, "steps 3"]]:
    """So that a chunk of steps ends with the layout that the next one was compiled for."""
    if len(config.devices) == 1:
        return state, history
    shardings = jax.tree.map(partial(_sharding, config), (state_layout(state), _WHOLE))
    return jax.lax.with_sharding_constraint((state, history), shardings)


def on_devices(blocks: ZoneSplit, cells: ZoneArray) -> jax.Array:
    return cells.on(blocks, Place(blocks.devices, blocks.place().float64))


def place(config: StaticConfig, blocks: ZoneSplit, inputs: Inputs, state: State) -> tuple[Inputs, State]:
    """Each host has only its own blocks. They become its part of arrays that span all hosts, without a copy."""

    def spanning(spec: PartitionSpec, own: jax.Array) -> jax.Array:
        shape = [
            size * (blocks.hosts.count if AXIS in spec[axis : axis + 1] else 1) for axis, size in enumerate(own.shape)
        ]
        shards = [shard.data for shard in own.addressable_shards]
        return jax.make_array_from_single_device_arrays(tuple(shape), _sharding(config, spec), shards)

    layout = jax.tree.broadcast(Inputs(_SPLIT, _WHOLE, _WHOLE, _WHOLE), inputs), state_layout(state)  # type: ignore[arg-type]
    local = {spec: _sharding(replace(config, devices=blocks.devices), spec) for spec in set(jax.tree.leaves(layout))}
    own = jax.tree.map(lambda x: on_devices(blocks, x) if isinstance(x, ZoneArray) else x, (inputs, state))
    with timed("device"):
        own = jax.device_put(own, jax.tree.map(local.get, layout))
    return own if blocks.hosts.count == 1 else jax.tree.map(spanning, layout, own)


def fetch(state: State) -> State:
    """This host's blocks of the state."""

    def own(spec: PartitionSpec, array: jax.Array) -> np.ndarray:
        if AXIS not in spec or array.is_fully_addressable:
            return np.asarray(array)
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[len(spec) - 1].start)
        return np.concatenate([np.asarray(shard.data) for shard in shards], axis=len(spec) - 1)

    with timed("device"):
        return jax.tree.map(own, state_layout(state), state)


@contextmanager
def streamed(config: StaticConfig, blocks: ZoneSplit, inputs: Inputs) -> Iterator[tuple[StaticConfig, Inputs]]:
    """Keep the panel in host memory. In its place the loop gets an address for each zone, which `load_block` takes."""
    handle, zones = next(_handles), inputs.zones
    cells = tuple(getattr(zones, name) for name in _STREAMED)
    _on_host[handle] = arrays = jax.tree.map(lambda each: np.asarray(each.on(blocks, blocks.place())), cells)
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[2:], each.dtype), arrays)
    rows = np.arange(np.prod(blocks.shape), dtype=np.int32).reshape(blocks.shape)
    addresses = np.stack([np.full_like(rows, handle), rows], axis=-1)
    try:
        yield (
            replace(config, streamed=shapes),
            inputs._replace(zones=zones._replace(**dict.fromkeys(_STREAMED))._replace(loss=addresses)),
        )
    finally:
        del _on_host[handle]


def _from_host(addresses: Int[Array, "zones 2"]) -> PyTree:
    handles, rows = np.asarray(addresses).T
    return jax.tree.map(lambda blocks: blocks[np.divmod(rows, blocks.shape[1])], _on_host[handles[0]])


def load_block(config: StaticConfig, zones: Zones) -> Zones:
    if config.streamed is None:
        return zones
    shapes = jax.tree.map(lambda zone: zone.update(shape=(len(zones.loss), *zone.shape)), config.streamed)
    return zones._replace(**dict(zip(_STREAMED, jax.pure_callback(_from_host, shapes, zones.loss), strict=True)))
