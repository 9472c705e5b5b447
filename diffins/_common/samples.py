"""Checked NumPy arrays from what a caller gives as samples, weights and portfolios."""

from typing import NamedTuple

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
    present = np.broadcast_to(np.asarray(True if observed is None else observed, dtype=bool), rates.shape)
    amounts = np.broadcast_to(np.asarray(1 if exposure is None else exposure, dtype=float), rates.shape[0])
    chance = np.broadcast_to(np.asarray(1 if weights is None else weights, dtype=float), rates.shape[1])
    return Portfolio(np.where(present, rates, 0.0), amounts, present, chance)


def as_samples(losses: ArrayLike, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Values with zeros at the gaps, and probabilities that broadcast against them."""
    values = np.asarray(losses, dtype=np.float64)
    chance = np.asarray(1.0 if weights is None else weights, dtype=np.float64)
    chance = np.broadcast_to(chance, np.broadcast_shapes(chance.shape, values.shape[-1:]))
    total = chance.sum(axis=-1, keepdims=True)
    if not (np.all(chance >= 0) and np.all(total > 0)):
        raise InputError("Weights must be zero or more, and each batch needs a sample with positive weight.")
    values = np.where(chance > 0, values, 0.0)
    if not np.isfinite(values).all():
        raise InputError("A loss is NaN or infinite. To mark a gap, give that sample a weight of zero.")
    return values, chance / total
