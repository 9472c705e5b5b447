"""Where a job runs: devices and machines, arrays that stay on them, and programs that go over the zones in blocks."""

from .arrays import DeviceArray, ZoneArray, fetch
from .block_runner import ByCell, Common, Largest, Summed
from .blocks import ZoneSplit
from .hosts import Hosts, current_hosts
from .programs import as_one_program, compiled_whole, exact_program, exactly_over_zones, over_zones, program

__all__ = [
    "ByCell", "Common", "DeviceArray", "Hosts", "Largest", "Summed", "ZoneArray", "ZoneSplit", "as_one_program",
    "compiled_whole", "current_hosts", "exact_program", "exactly_over_zones", "fetch", "over_zones", "program",
]  # fmt: skip
