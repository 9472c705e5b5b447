"""How a job tells of its progress and its timings, and keeps its work across an interruption."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

NamedArrays = dict[str, np.ndarray]
Progress = Callable[[str, int, int], None]  # a label, steps done, and steps in all
Curves = Callable[[str, np.ndarray], None]  # a label, and every step's objective, mean premium and squared error


class TrainingStep(NamedTuple):
    """What a callback is told after each step of training.

    Attributes:
        fit: Which fit this is, such as "all periods" or "fold 2 of 5".
        step: Counted from 1 in each fit.
        objective, premium: The smoothed objective and the exposure-weighted mean rate, as the step began. In least
            squares they are the squared error and 0.
        parameters: The `predictor`, which is None while it is fixed, and each zone's `slope`, `intercept`, `cap` and
            `trigger`.
    """

    fit: str
    step: int
    objective: float
    premium: float
    parameters: dict[str, Any]


Callback = Callable[[TrainingStep], object]


class Store(Protocol):
    def load(self, label: str) -> NamedArrays | None: ...

    def is_due(self) -> bool: ...

    def save(self, label: str, arrays: NamedArrays) -> None: ...


@dataclass(frozen=True)
class Tracker:
    """Labels each training loop of a run. The default tracker shows nothing and keeps nothing.

    No two loops may share a label, or the second would resume from the first one's checkpoint.
    """

    label: str = ""
    on_progress: Progress | None = None
    on_curves: Curves | None = None
    callback: Callback | None = None
    store: Store | None = None

    def within(self, part: str) -> "Tracker":
        return replace(self, label=f"{self.label}, {part}" if self.label else part)

    def auxiliary(self, part: str) -> "Tracker":
        """Make a tracker for a fit that only serves a choice or a figure, and so is kept from callbacks and logs."""
        return replace(self.within(part), on_curves=None, callback=None)

    @property
    def in_turn(self) -> bool:
        """A callback hears of one fit after another."""
        return self.callback is not None

    def progress(self, done: int, total: int) -> None:
        if self.on_progress:
            self.on_progress(self.label, done, total)


QUIET = Tracker()


# `device` is launching programs, moving their arrays and waiting for them: all that a quicker accelerator shortens.
# `compiling` includes tracing and the cache, and `host` is the Python and NumPy between the programs.
PARTS = ("reading", "compiling", "device", "host", "writing")


class Stopwatch:
    """Each thread is in one part at a time, or idle. A moment is shared equally by the threads that are at work."""

    def __init__(self) -> None:
        self.counts = {"launches": 0, "waits": 0}
        self._seconds, self._since = dict.fromkeys(PARTS, 0.0), time.perf_counter()
        self._parts: dict[int, str | None] = {threading.get_ident(): "host"}
        self.lock = threading.Lock()

    def switch_to(self, part: str | None) -> str | None:
        """Put this thread's time on another part. It returns the part that this thread was in."""
        with self.lock:
            now, working = time.perf_counter(), list(filter(None, self._parts.values())) or ["host"]
            for each in working:
                self._seconds[each] += (now - self._since) / len(working)
            earlier = self._parts.get(threading.get_ident())
            self._parts[threading.get_ident()], self._since = part, now
        return earlier

    @property
    def seconds(self) -> dict[str, float]:
        self.switch_to(self.switch_to(None))
        return dict(self._seconds)


_running: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    token = _running.set(watch := Stopwatch())
    try:
        yield watch
    finally:
        _running.reset(token)


@contextmanager
def timed(part: str | None) -> Iterator[None]:
    watch = _running.get() or Stopwatch()
    earlier = watch.switch_to(part)
    try:
        yield
    finally:
        watch.switch_to(earlier)


def counted(event: str) -> None:
    if watch := _running.get():
        with watch.lock:
            watch.counts[event] += 1
