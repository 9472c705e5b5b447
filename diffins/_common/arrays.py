"""The type of an array that may be NumPy's or JAX's, for jaxtyping's shapes: `Float[Array, "zones periods"]`."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:  # the same function serves both libraries, whose stubs do not mix
    Array: TypeAlias = Any
else:
    Array = jax.Array | np.ndarray
