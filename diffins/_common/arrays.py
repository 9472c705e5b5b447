"""Arrays that may be NumPy's or JAX's: their shapes as types, and a division that serves both."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:  # the same function serves both libraries, whose stubs do not mix
    Array: TypeAlias = Any
else:
    Array = jax.Array | np.ndarray


def ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, and 0 where `bottom` is 0. It serves NumPy and JAX arrays alike."""
    where = bottom.__array_namespace__().where if hasattr(bottom, "__array_namespace__") else np.where
    return top / where(bottom != 0, bottom, np.inf)
