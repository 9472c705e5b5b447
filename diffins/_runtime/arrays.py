"""Arrays that stay on the devices until the host asks for their numbers, which is the only time that it waits."""

import math
import threading
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._common.tracker import counted, timed
from .blocks import Place, ZoneSplit
from .hosts import current_hosts

_ALIGNMENT = 64  # bytes. A CPU device then uses the host's array as it is
_KEPT_BYTES = 2**26  # the host keeps its own copy of an array up to this size
_COPYING = threading.RLock()  # else fits that run side by side may each copy the same array


class DeviceArray:
    """A program's result that is the same on every device. Give it to another program, or `fetch` it."""

    def __init__(self, stored: Any) -> None:
        self.stored, self.shape, self.dtype = stored, tuple(stored.shape), stored.dtype


class ZoneArray(DeviceArray):
    """An immutable array with zones first. On the devices it is padded, and each holds only its own zones.

    Its numbers are copied to a place when a program first needs them there.
    """

    def __init__(
        self, values: Any, blocks: ZoneSplit | None = None, place: Place | None = None, is_cells: bool = True
    ) -> None:
        """Make one from the host's array, or with a `place` from a program's result. Only cells are ever streamed."""
        self.blocks, self.is_cells, self.dtype = blocks, is_cells, values.dtype
        self.shape = (blocks.zones, *values.shape[1:]) if blocks and place else values.shape
        self._host = None if place else values
        self._copies = {place.for_storage: values} if place else {}

    @classmethod
    def of(cls, values: "ZoneArray | np.ndarray", blocks: ZoneSplit | None = None) -> "ZoneArray":
        """Wrap the host's array, unless it is one already. The `blocks` are for one that has none."""
        if not isinstance(values, ZoneArray):
            return cls(np.asarray(values), blocks)
        return cls(values.host, blocks) if blocks and not values.blocks else values

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stored(self) -> Any:
        """The first copy. Under `compute.stream`, that of cells is this host's rows in NumPy."""
        return next(iter(self._copies.values()))

    @property
    def host(self) -> np.ndarray:
        """Every zone. Of several hosts, all must ask."""
        return fetch(self, widened=False)

    def take(self, zones: np.ndarray) -> np.ndarray:
        """A copy of a few zones, on every host."""
        if self._host is not None:
            return self._host[zones]
        place, values = next(iter(self._copies.items()))
        first, end = place.own_rows.start, place.own_rows.stop
        counted("waits")
        with timed("device"):
            rows = own_rows(values)[zones.clip(first, end - 1) - first]
            if not place.spans_hosts:
                return rows
            each = place.zones // len(place.devices)
            by_device = _from_all_hosts(np.concatenate([rows] * ((end - first) // each)), place)
            return by_device[zones // each * len(zones) + np.arange(len(zones))]

    def on_host(self, padded: bool) -> np.ndarray:
        if self._host is not None:
            return self._host
        place, values = next(iter(self._copies.items()))
        rows = _from_all_hosts(own_rows(values), place) if place.spans_hosts else own_rows(values)
        return rows if padded else rows[: self.shape[0]]

    def on(self, place: Place) -> Any:
        place = place.for_storage
        with _COPYING:
            if place in self._copies:
                return self._copies[place]
            alike = [x for at, x in self._copies.items() if (at.zones, at.own_rows) == (place.zones, place.own_rows)]
            if alike and self._host is None:
                counted("waits")
            rows = own_rows(alike[0]) if alike and self._host is None else padded_rows(self.host, place)
            copy = rows if place.streams and self.is_cells else from_own_rows(rows, place)
            is_whole = copy.dtype == self.dtype and not self._copies
            self._copies = self._copies | {place: copy}
            if is_whole and self.size * self.dtype.itemsize > _KEPT_BYTES:
                self._host = None
            return copy

    @property
    def is_on_host(self) -> bool:
        return self._host is not None


def padded_rows(values: np.ndarray, place: Place) -> np.ndarray:
    """Give this host's rows. Padding has its flags off, and else repeats the last zone, so as to stay finite."""
    own, count = values[place.own_rows], place.own_rows.stop - place.own_rows.start
    memory = np.empty(count * values[0].size * values.itemsize + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    rows = memory[start : start - _ALIGNMENT].view(values.dtype).reshape(count, *values.shape[1:])
    rows[: len(own)] = own
    rows[len(own) :] = False if values.dtype == bool else values[-1]
    return rows


def own_rows(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray) or values.is_fully_addressable:
        return np.asarray(values)
    shards = sorted(values.addressable_shards, key=lambda shard: shard.index[0].start)
    return np.concatenate([shard.data for shard in shards])


def from_own_rows(rows: np.ndarray, place: Place) -> jax.Array:
    """An array that spans all hosts. The copying goes on in the background."""
    with jax.enable_x64(place.float64):
        if place.spans_hosts:
            return jax.make_array_from_process_local_data(place.sharding(by_zone=True), rows)
        return jax.device_put(rows, place.sharding(by_zone=True))


def _from_all_hosts(rows: np.ndarray, place: Place) -> np.ndarray:
    """Every host's rows, in the order of the place's devices. JAX's default back end may number the hosts otherwise."""
    current_hosts().meet()
    with jax.enable_x64(place.float64):
        return multihost_utils.process_allgather(from_own_rows(rows, place), tiled=True)


def fetch(tree: Any, widened: bool = True, padded: bool = False) -> Any:
    """The tree in NumPy, with one wait for all of it. Unless told not to, it widens float32 results to float64."""
    pending = [
        leaf.stored
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, DeviceArray) and not (isinstance(leaf, ZoneArray) and leaf.is_on_host)
    ]

    def on_host(leaf: Any) -> Any:
        if not isinstance(leaf, DeviceArray):
            return leaf
        values = leaf.on_host(padded) if isinstance(leaf, ZoneArray) else np.asarray(leaf.stored.addressable_data(0))
        return (values.astype(np.float64) if widened and values.dtype == np.float32 else values)[()]

    if pending:
        counted("waits")
    with timed("device"):
        jax.copy_to_host_async([each for each in pending if isinstance(each, jax.Array) and each.is_fully_addressable])
        return jax.tree.map(on_host, tree)
