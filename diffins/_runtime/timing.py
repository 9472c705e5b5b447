"""Where a job's seconds go, and how often it launches a program or waits for one."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PARTS = ("reading", "compiling", "device", "host", "writing")


class Stopwatch:
    """Each thread is in one part at a time, or idle. A moment is shared equally by the threads that are at work."""

    def __init__(self) -> None:
        self.counts = {"launches": 0, "waits": 0}
        self._seconds, self._since = dict.fromkeys(PARTS, 0.0), time.perf_counter()
        self._parts: dict[int, str | None] = {threading.get_ident(): "host"}
        self.lock = threading.Lock()

    def switch_to(self, part: str | None) -> str | None:
        """Returns the part that this thread was in."""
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
