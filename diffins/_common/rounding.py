"""Numbers as a person would write them."""

from collections.abc import Callable
from typing import Any

import numpy as np


def round_step(coarsest: Any) -> Any:
    """The largest of 1, 2 or 5 times a power of ten that is within `coarsest`."""
    power = 10.0 ** np.floor(np.log10(coarsest * (1 + 1e-9)))
    return power * np.select([coarsest * (1 + 1e-9) >= digit * power for digit in (5, 2)], [5, 2], 1)


def to_multiple(values: Any, step: Any, rounding: Callable = np.round) -> Any:
    return to_digits(rounding(np.round(values / step, 9)) * step)


def to_digits(values: Any, digits: int = 12) -> Any:
    """Round to so many significant ones. Twelve take off the noise of a product such as 3 × 0.1."""
    distinct, position = np.unique(values, return_inverse=True)
    return np.array([float(f"{each:.{digits}g}") for each in distinct])[position].reshape(np.shape(values)) + 0.0
