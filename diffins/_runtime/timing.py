"""Where a job's seconds go."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PARTS = ("reading", "compiling", "device", "host", "writing")


class Stopwatch:
    """Every moment counts toward one part: the innermost that is being timed, or else the host's."""

    def __init__(self) -> None:
        self._seconds, self._part, self._since = dict.fromkeys(PARTS, 0.0), "host", time.perf_counter()

    def switch_to(self, part: str) -> str:
        """Returns the part that was running."""
        now, earlier = time.perf_counter(), self._part
        self._seconds[earlier] += now - self._since
        self._part, self._since = part, now
        return earlier

    @property
    def seconds(self) -> dict[str, float]:
        self.switch_to(self._part)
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
def timed(part: str) -> Iterator[None]:
    watch = _running.get() or Stopwatch()
    earlier = watch.switch_to(part)
    try:
        yield
    finally:
        watch.switch_to(earlier)
