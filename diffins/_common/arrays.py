"""Arrays that may be NumPy's or JAX's: their shapes as types, and arithmetic that several parts share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:  # the same function serves both libraries, whose stubs do not mix
    Array: TypeAlias = Any
else:
    Array = jax.Array | np.ndarray

# The shapes that recur. A zone has one contract, which its units share, and each unit has a cell in each period.
Scalar: TypeAlias = Float[Array, ""]
PerZone: TypeAlias = Float[Array, " zones"]
PerUnit: TypeAlias = Float[Array, "zones units"]
PerPeriod: TypeAlias = Float[Array, " periods"]
PerCell: TypeAlias = Float[Array, "zones units periods"]
PerSample: TypeAlias = Float[Array, "zones samples"]  # a zone's cells in one row
Context: TypeAlias = dict[str, Float[Array, "..."]]  # what a predictor has worked out for one site, by name


def shrunk(estimates: Array, noise: Array, mean: Callable[[Array], Array]) -> Array:
    """Empirical Bayes: each estimate drawn toward the `mean` of all, by as much of their spread as chance explains.

    `noise` is each one's variance by chance. An estimate with none is unknown, and takes the mean.
    """
    common = mean(estimates)
    real_variance = (mean(estimates**2) - common**2 - mean(noise)).clip(0.0)
    return common + ratio(real_variance, real_variance + noise) * (noise > 0) * (estimates - common)


def share_of(gain: float, possible: float) -> float | None:
    """None where so little is possible that the share would say only that."""
    return gain / possible if possible > abs(gain) / 3 else None


def ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, and 0 where `bottom` is 0. It serves NumPy and JAX arrays alike."""
    where = bottom.__array_namespace__().where if hasattr(bottom, "__array_namespace__") else np.where
    return top / where(bottom != 0, bottom, np.inf)
