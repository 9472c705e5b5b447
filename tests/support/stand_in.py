"""A GPU or a TPU as diffins sees one, on a machine that has neither.

JAX is given a second CPU back end, under the accelerator's name, and takes it as its default. Its devices give that
name as their platform, but only to code in `diffins/`. So JAX compiles for a CPU, while diffins takes every branch that
it would take on the accelerator, and has a separate CPU beside it.
"""

import sys
from pathlib import Path

import jax
import jax.extend.backend
from jax._src import xla_bridge

import diffins

PACKAGE = str(Path(diffins.__file__).parent)
BACK_ENDS = {"gpu": "cuda", "tpu": "tpu"}
TRUE_PLATFORM = jax.Device.platform


def platform_property(platform, is_stand_in):
    def platform_for_the_caller(device):
        is_own_code = sys._getframe(1).f_code.co_filename.startswith(PACKAGE)
        return platform if is_own_code and is_stand_in(device) else TRUE_PLATFORM.__get__(device)

    return property(platform_for_the_caller)


def install(platform, make_client=xla_bridge.make_cpu_client):
    """Call it before any other use of JAX."""
    clients = []

    def start():
        clients.append(make_client())
        return clients[0]

    xla_bridge._discover_and_register_pjrt_plugins()  # so that none replaces the stand-in later
    xla_bridge.hardware_utils.has_visible_nvidia_gpu = lambda: True
    jax.extend.backend.register_backend_factory(BACK_ENDS[platform], start, priority=1000, fail_quietly=False)
    jax.config.update("jax_platforms", f"{BACK_ENDS[platform]},cpu")
    jax.Device.platform = platform_property(platform, lambda device: device.client in clients)


if __name__ == "__main__":  # python tests/support/stand_in.py gpu train ...
    from diffins._cli import main

    install(sys.argv[1])
    sys.exit(main(sys.argv[2:]))
