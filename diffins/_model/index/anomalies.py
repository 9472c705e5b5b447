"""Features as departures from each site's normal for the season, with or without bends."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array
from ..._data.weather import WeatherBlock
from .index import BySite, Transform


class Anomalies(Transform):
    """`a = (features − centre) @ projection`."""

    centre: BySite[np.ndarray]  # (sites, seasons, features)
    projection: np.ndarray  # (features, anomalies): the scaling, and any principal components

    @property
    def size(self) -> int:
        return self.projection.shape[1]

    def __call__(self, weather: WeatherBlock) -> Float[Array, "zones units periods inputs"]:
        return (weather.features - weather.look_up(self.centre)) @ self.projection


class BentAnomalies(Transform):
    """The anomalies `a`, then `|a + climate| − mean` for each, then `weight · |a @ axis| − mean` for each pattern.

    `|x|` is rounded off as `√(x² + rounding)`. Through these bends, a linear module can charge for too much and too
    little alike. `a + climate` is the weather against the normal of all sites, so its bend lies at one level, such as
    that at which heat sets in.
    """

    anomalies: Anomalies
    climate: BySite[np.ndarray]  # (sites, seasons, anomalies): the site's normal, against that of all sites
    axes: np.ndarray  # (anomalies, patterns): the main patterns of weather, scaled to unit variance
    axis_weight: np.ndarray  # (patterns,): their standard deviations
    bend_mean: BySite[np.ndarray]  # (sites, seasons, anomalies + patterns)

    # In variances: a gentle bend, since where the true one lies is not known. Stored runs pay by this value.
    rounding: ClassVar[float] = 0.5

    @property
    def size(self) -> int:
        return self.anomalies.size + self.bend_mean.shape[-1]

    def __call__(self, weather: WeatherBlock) -> Float[Array, "zones units periods inputs"]:
        anomalies = self.anomalies(weather)
        return jnp.concatenate([anomalies, self.bends(weather, anomalies)], axis=-1)

    def bends(
        self, weather: WeatherBlock, anomalies: Float[Array, "zones units periods inputs"]
    ) -> Float[Array, "zones units periods bends"]:
        levels = jnp.concatenate([anomalies + weather.look_up(self.climate), anomalies @ self.axes], axis=-1)
        weights = jnp.concatenate([jnp.ones(self.anomalies.size), self.axis_weight])
        return weights * jnp.sqrt(levels**2 + self.rounding) - weather.look_up(self.bend_mean)
