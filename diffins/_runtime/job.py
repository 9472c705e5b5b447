"""What every job that trains does first."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  JAX borrows its BLAS, which must be loaded before it can be limited
from threadpoolctl import ThreadpoolController

from .._settings import Compute
from .devices import start
from .hosts import Hosts, all_hosts

_thread_pools = cache(ThreadpoolController)


@contextmanager
def job(compute: Compute) -> Iterator[Hosts]:
    """BLAS is left only small matrices. Its idle threads would spin, and take cores from XLA and other runs."""
    start(compute)
    with all_hosts() as hosts, _thread_pools().limit(limits=1, user_api="blas"):
        yield hosts
