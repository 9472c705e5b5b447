"""Arrays that may be NumPy's or JAX's: their shapes as types, masked arithmetic, and checked samples."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .errors import InputError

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


class TracedNumbers(eqx.Module):
    """A module whose floats reach a program as data, so that changing one never recompiles."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, float):
                setattr(self, name, np.float64(value))


def shrunk(estimates: Array, noise: Array, mean: Callable[[Array], Array]) -> Array:
    """Empirical Bayes: each estimate drawn toward the `mean` of all, by as much of their spread as chance explains.

    `noise` is each one's variance by chance. An estimate with none is unknown, and takes the mean.
    """
    common = mean(estimates)
    real_variance = (mean(estimates**2) - common**2 - mean(noise)).clip(0.0)
    return common + ratio(real_variance, real_variance + noise) * (noise > 0) * (estimates - common)


def share_of(gain: float, possible: float) -> float | None:
    """Give the gain as a share of what is possible, or None where so little is possible that the share would say only
    that.
    """
    return gain / possible if possible > abs(gain) / 3 else None


def namespace(*values: Any) -> Any:
    """Give JAX's NumPy if any of the values is a JAX array, and else NumPy itself."""
    return jax.numpy if any(isinstance(value, jax.Array) for value in values) else np


def ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, and 0 where `bottom` is 0. It serves NumPy and JAX arrays alike."""
    where = bottom.__array_namespace__().where if hasattr(bottom, "__array_namespace__") else np.where
    return top / where(bottom != 0, bottom, np.inf)


class Portfolio(NamedTuple):
    rates: np.ndarray  # (zones, periods), 0 at the gaps
    exposure: np.ndarray  # (zones,)
    observed: np.ndarray  # (zones, periods)
    weights: np.ndarray  # (periods,)


def as_portfolio(
    values: ArrayLike, exposure: ArrayLike | None, weights: ArrayLike | None, observed: ArrayLike | None
) -> Portfolio:
    rates = np.atleast_2d(np.asarray(values, dtype=np.float64))
    present = np.broadcast_to((_zero_where_masked(observed) != 0) & ~np.ma.getmaskarray(_stacked(values)), rates.shape)
    amounts = np.broadcast_to(_zero_where_masked(exposure), rates.shape[0])
    chance = np.broadcast_to(_zero_where_masked(weights), rates.shape[1])
    return Portfolio(np.where(present, rates, 0.0), amounts, present, chance)


def as_samples(losses: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Values with zeros at the gaps, and probabilities that broadcast against them."""
    values = np.asarray(losses, dtype=np.float64)
    chance = _zero_where_masked(weights)
    if np.ma.is_masked(masked := _stacked(losses)):
        chance = chance * ~np.ma.getmaskarray(masked)
    chance = np.broadcast_to(chance, np.broadcast_shapes(chance.shape, values.shape[-1:]))
    total = chance.sum(axis=-1, keepdims=True)
    if not (np.all(chance >= 0) and np.all(total > 0)):
        raise InputError("Weights must be zero or more, and each batch needs a sample with positive weight.")
    values = np.where(chance > 0, values, 0.0)
    if not np.isfinite(values).all():
        raise InputError("A loss is NaN or infinite. To mark a gap, give that sample a weight of zero.")
    return values, chance / total


def _stacked(values: ArrayLike) -> Any:
    """A list of masked rows keeps its masks only through `np.ma`."""
    return np.ma.asarray(values) if isinstance(values, list | tuple) else values


def _zero_where_masked(weights: ArrayLike | None) -> np.ndarray:
    return np.asarray(1.0 if weights is None else np.ma.filled(_stacked(weights), 0), dtype=np.float64)
