"""Checked NumPy arrays from what a caller gives as samples, weights and portfolios. A masked entry is a gap."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError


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
