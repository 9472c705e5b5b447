"""How the zones are padded, shared out over the devices, and cut into blocks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from .._settings import Compute
from .devices import devices, has_float64, host_cpus, local_devices, memory_of

AXIS = "zones"
_CELLS_IN_A_BLOCK = 275_000  # on a CPU, so that a block's temporaries stay in the cache
_FEW_BLOCKS = 8
_ACCELERATOR_CELLS = 2**23
_BYTES_FOR_A_CELL = 1000  # of an accelerator's memory: a block's temporaries take about a tenth of that
_LARGE = 2e7  # cells. Beyond, compiling and launching hardly count, and memory does


def padded_size(size: int) -> int:
    """One of four sizes between each power of two and the next, so that similar tables share their programs."""
    step = min(max(2 ** (size - 1).bit_length() // 8, 8), 4096)
    return -(-size // step) * step


@dataclass(frozen=True)
class Place:
    """Where a program runs, and on what shape. It holds nothing of a table but its padded size."""

    devices: tuple[Any, ...]
    zones: int
    block: int
    float64: bool
    streams: bool  # whether the cells stay in the host's memory
    is_small: bool = False  # whether a CPU can take all its blocks at once

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def sharding(self, by_zone: bool) -> Sharding:
        if len(self.devices) == 1:
            return make_single_device_sharding(self.devices[0])
        return NamedSharding(self.mesh, PartitionSpec(AXIS) if by_zone else PartitionSpec())

    @cached_property
    def own_rows(self) -> slice:
        """The zones on this host's devices."""
        own = [n for n, device in enumerate(self.devices) if device in self.sharding(True).addressable_devices]
        each = self.zones // len(self.devices)
        return slice(own[0] * each, (own[-1] + 1) * each)

    @property
    def spans_hosts(self) -> bool:
        return self.own_rows != slice(0, self.zones)

    @property
    def for_storage(self) -> "Place":
        """One copy of an array serves programs of either precision."""
        return replace(self, block=0, is_small=False, float64=has_float64(self.devices[0]))


@dataclass(frozen=True)
class ZoneSplit:
    """Every device gets as many blocks of one size."""

    zones: int
    cells_per_zone: float  # weighted for the weather that each cell carries
    compute: Compute = field(default_factory=Compute)
    on_all_hosts: bool = False
    is_one_block: bool = False

    @cached_property
    def devices(self) -> tuple[Any, ...]:
        if self.is_one_block:
            return local_devices(self.compute)[:1]
        return devices(self.compute) if self.on_all_hosts else local_devices(self.compute)

    @cached_property
    def cells_in_a_block(self) -> int:
        device = local_devices(self.compute)[0]
        if device.platform == "cpu":
            return _CELLS_IN_A_BLOCK
        return int(min(_ACCELERATOR_CELLS, memory_of(device) / _BYTES_FOR_A_CELL))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """How many blocks, of how many zones each."""
        size, zones, devices = self.compute.block_zones, padded_size(self.zones), len(self.devices)
        if self.is_one_block:
            return 1, 1 if self.zones == 1 else zones  # one contract for all: padding would multiply every cell
        if size == "auto":
            size = max(int(self.cells_in_a_block / self.cells_per_zone), 1)
        count = -(-zones // (size * devices)) * devices
        return count, -(-zones // count)

    @property
    def cells(self) -> float:
        return self.shape[0] * self.shape[1] * self.cells_per_zone

    @property
    def is_large(self) -> bool:
        return self.cells > _LARGE

    def place(self, exact: bool = False) -> Place:
        """Exact work is in float64, on the hosts' CPUs if the devices have none. All other work is in float32."""
        (count, block), streams = self.shape, self.compute.stream and not self.is_one_block
        is_able = not exact or has_float64(self.devices[0])
        is_small = self.compute.block_zones == "auto" and self.devices[0].platform == "cpu" and count <= _FEW_BLOCKS
        return Place(
            self.devices if is_able else host_cpus(self.devices), count * block, block, exact, streams, is_small
        )
