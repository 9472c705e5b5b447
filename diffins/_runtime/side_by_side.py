"""Several fits at once, such as folds, the members of a bag or a sweep's settings, each written as if it were alone.

Each runs in a thread. On accelerators the threads meet at every launch, and those that want the same program become
a batch axis of one. On a single CPU device batching gains nothing, so there each fit just has a core to itself.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from .._common.tracker import timed
from .blocks import ZoneSplit
from .compiler import Call, launch_together

Result = TypeVar("Result")
_MOST_IN_A_BATCH = 32


class _Chunk:
    """The fits that are under way together."""

    def __init__(self, members: int, in_batches: bool) -> None:
        self.members, self.in_batches, self.is_abandoned = members, in_batches, False
        self.waiting: dict[int, tuple[Call, Future]] = {}
        self.lock = threading.Lock()

    def launch(self, number: int, call: Call) -> Any:
        if self.is_abandoned:
            raise CancelledError
        if not self.in_batches:
            return call.launch()
        with self.lock:
            self.waiting[number] = call, (result := Future[Any]())
            self._launch_once_all_wait()
        with timed(None):
            return result.result()

    def leave(self) -> None:
        with self.lock:
            self.members -= 1
            self._launch_once_all_wait()

    def _launch_once_all_wait(self) -> None:
        """Where they differ, the fewest go first. Those usually have a step more to take, and then catch up."""
        if not self.waiting or len(self.waiting) < self.members:
            return
        alike: dict[Any, list[int]] = {}
        for number in sorted(self.waiting):
            alike.setdefault(self.waiting[number][0].signature, []).append(number)
        fewest = min(alike.values(), key=len)
        calls, futures = zip(*map(self.waiting.pop, fewest), strict=True)
        try:
            for future, result in zip(futures, launch_together(calls), strict=True):
                future.set_result(result)
        except BaseException as error:
            for future in futures:
                future.set_exception(error)


_member: ContextVar[tuple[_Chunk, int] | None] = ContextVar("member", default=None)


def launch(call: Call) -> Any:
    member = _member.get()
    return member[0].launch(member[1], call) if member else call.launch()


def side_by_side(blocks: ZoneSplit, tasks: Sequence[Callable[[], Result]], in_turn: bool = False) -> Iterator[Result]:
    """The tasks' results, in order. Each works on a panel of that size, and as many run at once as memory allows.

    They run `in_turn` where a user's code might notice. The tasks within tasks that run at once take turns.
    """
    in_batches = is_batched(blocks)
    width = 1 if in_turn or _member.get() else min(_room_for(blocks), len(tasks))
    if width <= 1:
        yield from (task() for task in tasks)
        return
    size = width if in_batches else len(tasks)
    for first in range(0, len(tasks), size):
        yield from _together(tasks[first : first + size], width, in_batches)


def is_batched(blocks: ZoneSplit) -> bool:
    """Threads that launched as they pleased could reach several devices in different orders."""
    return len(blocks.devices) > 1 or blocks.devices[0].platform != "cpu"


def _room_for(blocks: ZoneSplit) -> int:
    place = blocks.place()
    if place.spans_hosts or place.streams or blocks.is_large:
        return 1
    if is_batched(blocks):
        return min(int(len(blocks.devices) * blocks.cells_in_a_block / blocks.cells), _MOST_IN_A_BATCH)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _together(tasks: Sequence[Callable[[], Result]], width: int, in_batches: bool) -> list[Result]:
    chunk, device, x64 = _Chunk(len(tasks), in_batches), jax.default_device.value, jax.enable_x64.value

    def work(number: int) -> Result:
        _member.set((chunk, number))
        try:
            with jax.default_device(device), jax.enable_x64(x64), timed("host"):
                return tasks[number]()
        finally:
            chunk.leave()

    with timed(None), ThreadPoolExecutor(width) as threads:
        futures = [threads.submit(contextvars.copy_context().run, work, number) for number in range(len(tasks))]
        try:
            return [future.result() for future in futures]  # so the error is the one that taking turns would give
        finally:
            chunk.is_abandoned = True
