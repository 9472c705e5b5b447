"""How a method tells of its progress, and keeps its work across an interruption."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

Arrays = dict[str, np.ndarray]
Progress = Callable[[str, int, int], None]  # a label, steps done, and steps in all


class Store(Protocol):
    def load(self, label: str) -> Arrays | None: ...

    def save(self, label: str, arrays: Callable[[], Arrays], finished: bool) -> None: ...


@dataclass(frozen=True)
class Tracker:
    """Labels each training loop of a run. The default tracker shows nothing and keeps nothing."""

    label: str = ""
    on_progress: Progress | None = None
    store: Store | None = None

    def within(self, part: str) -> "Tracker":
        return replace(self, label=f"{self.label}, {part}" if self.label else part)

    def progress(self, done: int, total: int) -> None:
        if self.on_progress:
            self.on_progress(self.label, done, total)


QUIET = Tracker()
