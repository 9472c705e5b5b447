"""Arrays that have zones first, kept on the devices in blocks of zones."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from .._settings import Compute
from .devices import has_float64, host_cpu, local_devices
from .hosts import ONE_HOST, Hosts
from .timing import timed

AXIS = "zones"
_CELLS_IN_A_BLOCK = 275_000  # on a CPU, so that a block's temporaries stay in the cache
_ACCELERATOR_CELLS = 2**23
_ALIGNMENT = 64  # bytes. A CPU device then uses the host's array as it is


def mesh_of(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


@dataclass(frozen=True)
class Place:
    devices: tuple[Any, ...]
    float64: bool

    @cached_property
    def sharding(self) -> Any:
        if len(self.devices) == 1:
            return SingleDeviceSharding(self.devices[0])
        return NamedSharding(mesh_of(self.devices), PartitionSpec(AXIS))


@dataclass(frozen=True)
class ZoneSplit:
    """How one host's zones are cut into blocks. Every device, on every host, gets as many blocks of one size."""

    zones: int
    cells_per_zone: float  # weighted for the weather that each cell carries
    compute: Compute = field(default_factory=Compute)
    hosts: Hosts = ONE_HOST
    most_zones: int = 0  # on any host
    is_one_block: bool = False

    @cached_property
    def devices(self) -> tuple[Any, ...]:
        return local_devices(self.compute)[: 1 if self.is_one_block else None]

    @cached_property
    def shape(self) -> tuple[int, int]:
        """How many blocks, of how many zones each."""
        size, zones, devices = self.compute.block_zones, max(self.zones, self.most_zones), len(self.devices)
        if self.is_one_block:
            return 1, zones
        if size == "auto":
            cells = _CELLS_IN_A_BLOCK if self.devices[0].platform == "cpu" else _ACCELERATOR_CELLS
            size = max(int(cells / self.cells_per_zone), 1)
        count = -(-zones // (size * devices)) * devices
        return count, -(-zones // count)

    def place(self, exact: bool = False) -> Place:
        """Where a pass runs. The host's CPU takes a streamed panel, and exact work that the device cannot do."""
        is_able = has_float64(self.devices[0])
        if self.compute.stream or (exact and not is_able):
            return Place((host_cpu(),), float64=True)
        return Place(self.devices, is_able)

    @property
    def rounding(self) -> float:
        """A spread below this share of a mean is rounding noise."""
        return 1e-12 if self.place().float64 else 1e-5

    def split(self, values: np.ndarray, zero_padding: bool = False) -> np.ndarray:
        """As (blocks, zones, ...). Padding has its flags off, and else repeats the last zone, so as to stay finite."""
        count, size = self.shape
        memory = np.empty(count * size * values[0].size * values.itemsize + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        padded = memory[start : start - _ALIGNMENT].view(values.dtype).reshape(count * size, *values.shape[1:])
        padded[: len(values)] = values
        padded[len(values) :] = 0 if zero_padding or values.dtype == bool else values[-1]
        return padded.reshape(count, size, *values.shape[1:])

    def joined(self, blocks: Any) -> np.ndarray:
        with timed("device"):
            return np.asarray(blocks).reshape(self.shape[0] * self.shape[1], *blocks.shape[2:])[: self.zones]


class ZoneArray:
    """An array with zones first. It goes to the devices when a pass first needs it, and then stays there."""

    def __init__(self, values: Any, blocks: ZoneSplit | None = None, place: Place | None = None) -> None:
        """From the host's array, or with `blocks` and `place` from a pass's result."""
        self.blocks = blocks
        self.shape: tuple[int, ...] = (blocks.zones, *values.shape[2:]) if blocks else values.shape
        self._host = None if blocks else values
        self._copies = {(blocks.shape, place): values} if blocks else {}

    @classmethod
    def of(cls, values: "ZoneArray | np.ndarray") -> "ZoneArray":
        return values if isinstance(values, ZoneArray) else cls(np.asarray(values))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def host(self) -> np.ndarray:
        """For the LP, for pages and for files. Training never fetches a whole panel's cells."""
        if self._host is not None:
            return self._host
        assert self.blocks is not None
        return self.blocks.joined(self._original)

    @property
    def _original(self) -> jax.Array:
        return next(iter(self._copies.values()))

    def take(self, zones: np.ndarray) -> np.ndarray:
        """A few zones, on the host."""
        if self._host is not None:
            return self._host[zones]
        at, original = np.divmod(zones, self._original.shape[1]), self._original
        with timed("device"), jax.enable_x64(True):
            return (
                np.asarray(original)[at] if original.sharding.device_set == {host_cpu()} else np.asarray(original[at])
            )

    def on(self, blocks: ZoneSplit, place: Place) -> jax.Array:
        key = blocks.shape, place
        if key not in self._copies:
            values, is_first = blocks.split(self.host), not self._copies
            with timed("device"), jax.enable_x64(place.float64):
                self._copies[key] = jax.block_until_ready(jax.device_put(values, place.sharding))
            is_whole = self._copies[key].dtype == values.dtype and self.blocks in (None, blocks)
            if is_first and is_whole:  # the host's array is then a waste of memory
                self.blocks, self._host = blocks, None
        return self._copies[key]
