"""Division for sums over masks, whose divisor may be empty."""

import numpy as np


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and 0 where `bottom` is 0."""
    return top / np.where(bottom != 0, bottom, np.inf)
