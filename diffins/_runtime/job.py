"""What every job that trains does first."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
import scipy.linalg  # noqa: F401  JAX borrows its BLAS, which must be loaded before it can be limited
from threadpoolctl import ThreadpoolController

from .._common.errors import DiffinsError
from .._settings import Compute
from .compile_cache import cache_of
from .devices import local_devices, start
from .hosts import Hosts, all_hosts

_thread_pools = cache(ThreadpoolController)


@contextmanager
def on_device(compute: Compute) -> Iterator[None]:
    """Meanwhile, all work that names no other device goes to this one."""
    start(compute)
    with jax.default_device(local_devices(compute)[0]):
        yield


@contextmanager
def job(compute: Compute) -> Iterator[Hosts]:
    """BLAS is left only small matrices. Its idle threads would spin, and take cores from XLA and other runs."""
    with (
        on_device(compute),
        all_hosts() as hosts,
        cache_of(compute),
        _thread_pools().limit(limits=1, user_api="blas"),
    ):
        try:
            yield hosts
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            stream = "" if compute.stream else "set compute.stream=true to keep the panel on the host, "
            raise DiffinsError(
                f"The device ran out of memory ({str(error).splitlines()[0][:200]}). Lower compute.block_zones, "
                f"{stream}or use more devices."
            ) from None
