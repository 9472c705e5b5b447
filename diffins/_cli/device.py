"""diffins device"""

import logging
import platform

from .. import __version__
from .._common.errors import InputError
from .arguments import Arguments
from .config import settings_of

_COLUMNS = (
    *("example", "zones × periods", "device, first run", "device, again", "CPU, first run", "CPU, again"),
    *("payouts differ by", "held-out falls differ by", "error in written risks", "agrees"),
)


def run(arguments: Arguments) -> int:
    others = [
        word
        for word in arguments.overrides
        if not word.startswith(("compute.device", "compute.block", "compute.stream"))
    ]
    if others or arguments.out:
        raise InputError(f"diffins device does not take {(*others, 'out=')[0]}. See 'diffins device --help'.")
    compute = settings_of(arguments).compute
    import jax

    from .._jobs.device_check import comparisons
    from .._runtime import devices
    from .console import progress

    devices.start(compute)
    notes = logging.getLogger("diffins")
    level = notes.level
    notes.setLevel(logging.ERROR)  # they are about the made-up data
    try:
        with progress() as show:
            rows = list(comparisons(compute, show))
    finally:
        notes.setLevel(level)

    versions = f"diffins {__version__}, JAX {jax.__version__}, {platform.platform(terse=True)}"
    print(f"Device: {devices.describe(compute)}. {versions}.")
    if devices.devices(compute)[0].platform == "cpu":
        print("JAX is using no accelerator, so both sides ran on the CPU, and may have shared their compiled programs.")
    print(f"\n| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    for row in rows:
        gaps = f"{row.payout_gap:.2%}", f"{100 * row.fall_gap:.2f} points", f"{row.error:.0e}"
        cells = row.example, row.size, *(f"{each:.1f} s" for each in row.seconds), *gaps, "yes" if row.agrees else "NO"
        print(f"| {' | '.join(cells)} |")
    if all(row.agrees for row in rows):
        return 0
    print("\nFAILED. Do not rely on contracts from this device: train with compute.device=cpu.")
    return 1
