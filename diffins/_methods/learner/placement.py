"""Where the loop's arrays live: on one device, sharded by zones over several, or streamed from the host."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .state import Array, Inputs, Parameters, State, StaticConfig, Zones

_AXIS = "zones"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()
_STREAMED = ("loss", "inputs", "observed")
_on_host: dict[int, tuple[np.ndarray | None, ...]] = {}
_handles = itertools.count()


def _mesh(config: StaticConfig) -> Mesh:
    return Mesh(np.array(config.devices), (_AXIS,))


def _state_layout(state: State) -> State:
    """An optimiser's state is split where it mirrors the zones' parameters."""
    blocks = np.shape(state.params.zones.auxiliary)
    opt_state = jax.tree.map(lambda leaf: _SPLIT if np.shape(leaf)[:2] == blocks else _WHOLE, state.opt_state)
    return State(_WHOLE, Parameters(_WHOLE, _SPLIT), opt_state, _SPLIT, _WHOLE)  # type: ignore[arg-type]


def over_blocks(config: StaticConfig, visit: Callable, whole: Any, blocks: Any) -> tuple[Any, Any]:
    """`visit(whole, block)` returns what is to be summed over all blocks, and what is kept for each."""

    def on_one_device(whole: Any, blocks: Any) -> tuple[Any, Any]:
        summed, kept = jax.lax.map(partial(visit, whole), blocks)
        summed = jax.tree.map(lambda parts: parts.sum(axis=0), summed)
        return jax.lax.psum(summed, _AXIS) if len(config.devices) > 1 else summed, kept

    if len(config.devices) == 1:
        return on_one_device(whole, blocks)
    specs: dict[str, Any] = {"in_specs": (_WHOLE, _SPLIT), "out_specs": (_WHOLE, _SPLIT)}
    return jax.shard_map(on_one_device, mesh=_mesh(config), check_vma=False, **specs)(whole, blocks)


def kept_in_place(config: StaticConfig, state: State, history: Array) -> tuple[State, Array]:
    """So that a chunk of steps ends with the layout that the next one was compiled for."""
    if len(config.devices) == 1:
        return state, history
    shardings = jax.tree.map(partial(NamedSharding, _mesh(config)), (_state_layout(state), _WHOLE))
    return jax.lax.with_sharding_constraint((state, history), shardings)


def place(config: StaticConfig, inputs: Inputs, state: State) -> tuple[Inputs, State]:
    """Every process holds the whole panel, and hands its devices only their own blocks."""
    if len(config.devices) == 1:
        return jax.device_put((inputs, state), config.devices[0])

    def put(spec: PartitionSpec, part: Any) -> Any:
        sharding = NamedSharding(_mesh(config), spec)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__), part
        )

    input_layout = Inputs(_SPLIT, _WHOLE, _WHOLE, _WHOLE)  # type: ignore[arg-type]
    return jax.tree.map(put, (input_layout, _state_layout(state)), (inputs, state))


def fetch(tree: Any) -> Any:
    """The arrays on the host. With several processes, all must call this together."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


@contextmanager
def streamed(config: StaticConfig, inputs: Inputs) -> Iterator[tuple[StaticConfig, Inputs]]:
    """Keep the panel in host memory. In its place the loop gets an address for each block, which `load_block` takes."""
    handle, zones = next(_handles), inputs.zones
    _on_host[handle] = arrays = tuple(getattr(zones, name) for name in _STREAMED)
    shapes = jax.tree.map(lambda blocks: jax.ShapeDtypeStruct(blocks.shape[1:], blocks.dtype), arrays)
    addresss = np.array([(handle, block) for block in range(len(zones.loss))], np.int32)
    try:
        yield (
            replace(config, streamed=shapes),
            inputs._replace(zones=zones._replace(loss=addresss, inputs=None, observed=None)),
        )
    finally:
        del _on_host[handle]


def _block(address: Array) -> Any:
    handle, block = np.asarray(address).tolist()
    return tuple(None if blocks is None else blocks[block] for blocks in _on_host[handle])


def load_block(config: StaticConfig, zones: Zones) -> Zones:
    if config.streamed is None:
        return zones
    return zones._replace(**dict(zip(_STREAMED, jax.pure_callback(_block, config.streamed, zones.loss), strict=True)))
