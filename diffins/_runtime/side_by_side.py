"""Run several fits at once in threads, such as folds, the members of a bag or a sweep's settings."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from .._common.tracker import timed
from .blocks import ZoneSplit
from .compiler import has_ended

Result = TypeVar("Result")


def side_by_side(blocks: ZoneSplit, tasks: Sequence[Callable[[], Result]], in_turn: bool = False) -> Iterator[Result]:
    """Give the tasks' results in order. Each works on a panel of that size, and as many run as there is room for.

    They run `in_turn` where a user's code might notice. The tasks within tasks that run at once take turns.
    """
    width = 1 if in_turn or has_ended.get() else min(_room_for(blocks), len(tasks))
    if width <= 1:
        for task in tasks:
            yield task()
        return
    ended, device, x64 = threading.Event(), jax.default_device.value, jax.enable_x64.value

    def work(task: Callable[[], Result]) -> Result:
        has_ended.set(ended)
        with jax.default_device(device), jax.enable_x64(x64), timed("host"):
            return task()

    with timed(None), ThreadPoolExecutor(width) as threads:
        futures = [threads.submit(contextvars.copy_context().run, work, task) for task in tasks]
        try:
            results = [future.result() for future in futures]  # so the error is the one that taking turns would give
        finally:
            ended.set()
    yield from results


def _room_for(blocks: ZoneSplit) -> int:
    # Threads that launched as they pleased could reach several devices in different orders.
    if len(blocks.devices) > 1 or blocks.compute.stream or blocks.is_large:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores if blocks.devices[0].platform == "cpu" else min(cores, int(blocks.cells_in_a_block / blocks.cells))
