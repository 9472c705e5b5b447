"""How the benchmarks take a time and a peak of memory."""

import logging
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def apart(function: Callable, *arguments: Any) -> tuple[Any, float]:
    """The function's result in a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_memory, function, *arguments).result()


def with_memory(function: Callable, *arguments: Any) -> tuple[Any, float]:
    logging.getLogger("diffins").setLevel(logging.ERROR)
    result = function(*arguments)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def seconds(work: Callable, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return min(times)
