"""A predictor together with all its preprocessing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_CELLS_AT_A_TIME = 100_000


def batches(rows: int, periods: int) -> Iterator[slice]:
    """Slices of rows small enough that a batch's temporaries stay small."""
    size = max(_CELLS_AT_A_TIME // periods, 1)
    return (slice(start, start + size) for start in range(0, rows, size))


@dataclass(frozen=True)
class Index:
    """`predicted loss = level + gain · module((features − centre) @ projection, context)`, site by site."""

    centre: np.ndarray  # (sites, features)
    projection: np.ndarray  # (features, inputs)
    context: np.ndarray  # (sites, terms)
    level: np.ndarray  # (sites,)
    gain: np.ndarray  # (sites,)
    module: Any

    def inputs(self, features: np.ndarray, site: np.ndarray) -> np.ndarray:
        return (features - self.centre[site][..., None, :]) @ self.projection

    def raw(self, features: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The module's output for (..., periods, features) weather at (...) sites."""
        rows, sites = features.reshape(-1, *features.shape[-2:]), site.ravel()
        output = np.empty(rows.shape[:2])
        for batch in batches(len(rows), rows.shape[1]):
            output[batch] = self.module(self.inputs(rows[batch], sites[batch]), self.context[sites[batch]])
        return output.reshape(features.shape[:-1])

    def predict(self, features: np.ndarray, site: np.ndarray) -> np.ndarray:
        return self.level[site][..., None] + self.gain[site][..., None] * self.raw(features, site)
