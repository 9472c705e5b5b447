"""Where the loop's arrays live: on one device, sharded by zones over several, or streamed from the host."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .state import AXIS, Array, Inputs, State, StaticConfig, Zones

_SPLIT, _WHOLE = PartitionSpec(AXIS), PartitionSpec()
INPUT_LAYOUT = Inputs(_SPLIT, _WHOLE, _WHOLE, _WHOLE)  # type: ignore[arg-type]
STATE_LAYOUT = State(_WHOLE, _WHOLE, _SPLIT, _WHOLE, None, _SPLIT, _WHOLE)  # type: ignore[arg-type]
_STREAMED = ("loss", "inputs", "observed")
_on_host: dict[int, tuple[np.ndarray | None, ...]] = {}
_handles = itertools.count()


def mesh_of(config: StaticConfig) -> Mesh:
    return Mesh(np.array(config.devices), (AXIS,))


def state_layout(state: State) -> State:
    return STATE_LAYOUT._replace(own_moments=jax.tree.map(lambda x: _SPLIT if x.ndim else _WHOLE, state.own_moments))


def place(config: StaticConfig, inputs: Inputs, state: State) -> tuple[Inputs, State]:
    """Every process holds the whole panel, and hands its devices only their own blocks."""
    if len(config.devices) == 1:
        return jax.device_put((inputs, state), config.devices[0])

    def put(spec: PartitionSpec, part: Any) -> Any:
        sharding = NamedSharding(mesh_of(config), spec)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__), part
        )

    return jax.tree.map(put, (INPUT_LAYOUT, state_layout(state)), (inputs, state))


def fetch(tree: Any) -> Any:
    """The arrays on the host. With several processes, all must call this together."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


@contextmanager
def streamed(config: StaticConfig, inputs: Inputs) -> Iterator[tuple[StaticConfig, Inputs]]:
    """Keep the panel in host memory. In its place the loop gets a ticket for each block, which `load_block` takes."""
    handle, zones = next(_handles), inputs.zones
    _on_host[handle] = arrays = tuple(getattr(zones, name) for name in _STREAMED)
    shapes = jax.tree.map(lambda blocks: jax.ShapeDtypeStruct(blocks.shape[1:], blocks.dtype), arrays)
    tickets = np.array([(handle, block) for block in range(len(zones.loss))], np.int32)
    try:
        yield (
            replace(config, streamed=shapes),
            inputs._replace(zones=zones._replace(loss=tickets, inputs=None, observed=None)),
        )
    finally:
        del _on_host[handle]


def _block(ticket: Array) -> Any:
    handle, block = np.asarray(ticket).tolist()
    return tuple(None if blocks is None else blocks[block] for blocks in _on_host[handle])


def load_block(config: StaticConfig, zones: Zones) -> Zones:
    if config.streamed is None:
        return zones
    return zones._replace(**dict(zip(_STREAMED, jax.pure_callback(_block, config.streamed, zones.loss), strict=True)))
