"""Division for sums over masks, whose divisor may be empty."""

from typing import Any

import numpy as np


def ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, and 0 where `bottom` is 0. It serves NumPy and JAX arrays alike."""
    where = bottom.__array_namespace__().where if hasattr(bottom, "__array_namespace__") else np.where
    return top / where(bottom != 0, bottom, np.inf)
