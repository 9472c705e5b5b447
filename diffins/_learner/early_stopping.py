"""When further steps no longer help in periods that they are not trained on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np


@dataclass
class EarlyStopping:
    score: Callable[[Any], float]  # of where the loop stands; lower is better
    patience: int  # in steps
    scores: list[float] = field(default_factory=list)  # before the first step, and after every `stride`

    stride: ClassVar[int] = 10

    @property
    def best_step(self) -> int:
        return self.stride * int(np.argmin(self.scores))

    @property
    def is_done(self) -> bool:
        return self.stride * (len(self.scores) - 1) - self.best_step >= self.patience
