"""From features to a predicted loss."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._data.weather import Weather
from ..._runtime.exact import in_float64

Array = Any  # NumPy's or JAX's
_CELLS_AT_A_TIME = 20_000


def batches(rows: int, periods: int) -> Iterator[slice]:
    """Slices of rows small enough that a batch's temporaries stay small."""
    size = max(_CELLS_AT_A_TIME // periods, 1)
    return (slice(start, start + size) for start in range(0, rows, size))


class Observation(NamedTuple):
    """What a predictor sees of one zone in one period. Read its fields by name, as more may be added."""

    features: Array  # (features,): departures from the zone's normal, scaled to be of order 1
    zone: Array  # its number, from 0
    coordinates: Array | None  # latitude and longitude in degrees, where the table has them
    context: dict[str, Array]  # what a built-in predictor has worked out for this zone beforehand
    series: Array | None = None  # (variables, steps): dated weather through the season, in °C and mm


class PredictorModule(eqx.Module):
    """The base of every predictor's trainable part. Its float arrays are its parameters."""

    def __call__(self, observation: Observation) -> Array:
        """One number: how far the loss will be above the zone's mean, in its standard deviations."""
        raise NotImplementedError


class LinearModule(PredictorModule):
    """A weighted sum of its inputs, which a term sheet can therefore spell out."""

    def weights_at(self, context: dict[str, Array]) -> Array:
        raise NotImplementedError

    def __call__(self, observation: Observation) -> Array:
        line = observation.features @ self.weights_at(observation.context)
        if "ceiling" not in observation.context:
            return line
        height, rounding = observation.context["ceiling"]
        return line - (line - height + jnp.sqrt((line - height) ** 2 + rounding**2)) / 2  # a rounded minimum


class Bag(PredictorModule):
    """The mean of predictors trained from different seeds."""

    members: list[PredictorModule]

    def __call__(self, observation: Observation) -> Array:
        return sum(member(observation) for member in self.members) / len(self.members)


def over_rows(module: PredictorModule, rows: Observation) -> Array:
    """The (rows, periods) outputs, for features of shape (rows, periods, features) and the rest for each row."""
    over_periods = jax.vmap(module, [Observation(0, None, None, None, 0)])  # type: ignore[arg-type]
    return jax.vmap(over_periods)(rows)


_compiled_over_rows = eqx.filter_jit(over_rows)


class Transform(eqx.Module):
    """What turns a site's features into a module's inputs."""

    # Whether training must take off each site's mean output at every step, as it moves with the parameters.
    recentred: ClassVar[bool] = False

    @property
    def size(self) -> int:
        raise NotImplementedError

    def __call__(self, weather: Weather) -> np.ndarray:
        raise NotImplementedError

    def of_panel(self, weather: Weather, counted: np.ndarray) -> np.ndarray:
        """A whole panel's inputs, in float32 and with zeros at the gaps."""
        inputs = np.empty((*counted.shape, self.size), np.float32)
        for batch in batches(len(counted), counted[0].size):
            np.multiply(self(weather.take(batch)), counted[batch, ..., None], out=inputs[batch])
        return inputs


class Index(eqx.Module):
    """`predicted loss = level + gain · module(transform(features), context)`, site by site."""

    transform: Any  # a `Transform`
    module: Any  # a `PredictorModule`
    level: np.ndarray  # (sites,): the mean loss
    gain: np.ndarray  # (sites,): the loss for one unit of the module's output
    context: dict[str, np.ndarray]  # arrays with sites first, which training leaves as they are
    coordinates: np.ndarray | None  # (sites, 2)
    covers: Any = None  # the `Covers` that make the transform's features from dated weather
    measured: int = 0  # how many of a series' variables the module is shown

    def observations(self, inputs: Array, weather: Weather) -> Observation:
        coordinates, context = jax.tree.map(lambda values: values[weather.site], (self.coordinates, self.context))
        series = weather.series[..., : self.measured, :] if self.measured and weather.series is not None else None
        return Observation(inputs, weather.site.astype(np.int32), coordinates, context, series)

    def output(self, weather: Weather) -> np.ndarray:
        rows = (replace(weather, features=self.covers.features(weather)) if self.covers else weather).as_rows()
        output = np.empty(rows.season.shape)
        for batch in batches(len(output), output[0].size):
            observations = self.observations(self.transform(rows.take(batch)), rows.take(batch))
            output[batch] = in_float64(_compiled_over_rows, self.module, observations)
        return output.reshape(weather.season.shape)

    def predict(self, weather: Weather) -> np.ndarray:
        return self.level[weather.site][..., None] + self.gain[weather.site][..., None] * self.output(weather)
