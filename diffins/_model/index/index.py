"""A predictor together with all its preprocessing."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_CELLS_AT_A_TIME = 20_000


def batches(rows: int, periods: int) -> Iterator[slice]:
    """Slices of rows small enough that a batch's temporaries stay small."""
    size = max(_CELLS_AT_A_TIME // periods, 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def _nothing() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True)
class Index:
    """`predicted loss = level + gain · module(inputs, context)`, site by site.

    The inputs are the anomalies `(features − centre) @ projection`, and then any bends: rounded absolute values,
    through which a linear module can charge for too much and too little alike.
    """

    centre: np.ndarray  # (sites, features)
    projection: np.ndarray  # (features, anomalies)
    context: np.ndarray  # (sites, terms)
    level: np.ndarray  # (sites,)
    gain: np.ndarray  # (sites,)
    module: Any
    climate: np.ndarray = field(default_factory=_nothing)  # (sites, anomalies): its normal, against that of all sites
    axes: np.ndarray = field(default_factory=_nothing)  # (anomalies, patterns): the main patterns of weather
    axis_weight: np.ndarray = field(default_factory=_nothing)  # (patterns,)
    bend_mean: np.ndarray = field(default_factory=_nothing)  # (sites, anomalies + patterns)

    @property
    def size(self) -> int:
        return self.projection.shape[1] + self.bend_mean.shape[1]

    def inputs(self, features: np.ndarray, site: np.ndarray) -> np.ndarray:
        anomalies = (features - self.centre[site][..., None, :]) @ self.projection
        if not self.bend_mean.size:
            return anomalies
        size = anomalies.shape[-1]
        inputs = np.concatenate(
            [anomalies, anomalies + self.climate[site][..., None, :], anomalies @ self.axes], axis=-1
        )
        bends = inputs[..., size:]
        bends[:] = (
            np.sqrt(bends * bends + 0.5) * np.r_[np.ones(size), self.axis_weight] - self.bend_mean[site][..., None, :]
        )
        return inputs

    def all_inputs(self, features: np.ndarray, site: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """A whole panel's inputs, in float32 and with zeros at the gaps."""
        inputs = np.empty((*counted.shape, self.size), np.float32)
        for batch in batches(len(counted), counted[0].size):
            np.multiply(self.inputs(features[batch], site[batch]), counted[batch, ..., None], out=inputs[batch])
        return inputs

    def raw(self, features: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The module's output for (..., periods, features) weather at (...) sites."""
        rows, sites = features.reshape(-1, *features.shape[-2:]), site.ravel()
        output = np.empty(rows.shape[:2])
        for batch in batches(len(rows), rows.shape[1]):
            output[batch] = self.module(self.inputs(rows[batch], sites[batch]), self.context[sites[batch]])
        return output.reshape(features.shape[:-1])

    def predict(self, features: np.ndarray, site: np.ndarray) -> np.ndarray:
        return self.level[site][..., None] + self.gain[site][..., None] * self.raw(features, site)
