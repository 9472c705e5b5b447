"""How a method tells of its progress, and keeps its work across an interruption."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

NamedArrays = dict[str, np.ndarray]
Progress = Callable[[str, int, int], None]  # a label, steps done, and steps in all
Curves = Callable[[str, np.ndarray], None]  # a label, and every step's objective, mean premium and squared error


class TrainingStep(NamedTuple):
    """What a callback is told after each step of training."""

    fit: str  # such as "all periods" or "fold 2 of 5"
    step: int  # counted from 1 in each fit
    objective: float  # smoothed, in the units of the loss
    premium: float  # the exposure-weighted mean rate
    parameters: dict[str, Any]  # `predictor`, and each zone's contract terms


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
        """For a fit that only serves a choice or a figure, and so is kept from callbacks and logs."""
        return replace(self.within(part), on_curves=None, callback=None)

    @property
    def in_turn(self) -> bool:
        """A callback hears of one fit after another."""
        return self.callback is not None

    def progress(self, done: int, total: int) -> None:
        if self.on_progress:
            self.on_progress(self.label, done, total)


QUIET = Tracker()
