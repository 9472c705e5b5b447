"""A season of any dates and length as the network reads it: nine perils, in each of eighteen equal stretches."""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._reading.layout import SOIL_CAPACITY, SOIL_WATER, WATER_STRESS
from ..._runtime.programs import over_zones
from ..index.index import BySite, Transform
from ..index.preprocessing import site_mean

# Ten days each in a season of six months. A peril is a function of a stretch's means, so ten-daily rows serve too.
STRETCHES = 18
# Stored runs and checkpoints pay by the numbers from here to the end of `perils_of`. Those in this table only bring
# each peril's anomalies to order 1.
PERILS = {
    "hot days": 1.0,
    "cool days": 1.5,
    "warm nights": 0.6,
    "cold nights": 1.0,
    "dry soil": 24.0,
    "water stress": 0.9,
    "wet soil": 5.2,
    "little rain": 0.34,
    "heavy rain": 0.34,
}


def perils_of(means: Float[Array, "... 5 stretches"]) -> Float[Array, "... stretches perils"]:
    """From a stretch's mean tmax, tmin, daily rain, soil water and water stress. More of any is never better."""
    tmax, tmin, rain, soil, stress = jnp.moveaxis(means, -2, 0)
    root_of_rain = jnp.sqrt(jnp.maximum(rain, 0.0))

    def beyond(excess: Float[Array, "..."], rounding: float) -> Float[Array, "..."]:
        return rounding * jax.nn.softplus(excess / rounding)

    temperatures = beyond(tmax - 29, 2), beyond(25 - tmax, 2), beyond(tmin - 18, 2), beyond(10 - tmin, 2)
    soils = SOIL_CAPACITY - soil, stress, beyond(soil - 125, 8)
    return jnp.stack([*temperatures, *soils, beyond(1.5 - root_of_rain, 0.3), beyond(root_of_rain - 2, 0.3)], axis=-1)


def _overlap(days: int, edges: Float[Array, "*zones edges"]) -> Float[Array, "*zones days stretches"]:
    """The share of each day that lies in each stretch. For NumPy and JAX arrays alike."""
    before = (edges - np.arange(days)[:, None]).clip(0, 1)
    return before[..., 1:] - before[..., :-1]


class SeasonPerils(Transform):
    """Each peril's departure from the site's normal for the stretch, flattened."""

    variables: tuple[int, ...]  # the rows of the series that `perils_of` takes
    overlap: np.ndarray  # (steps, stretches): the share of each step in each stretch, under one season
    normal: BySite[np.ndarray]  # (sites, stretches, perils)

    recentred: ClassVar[bool] = True

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The normals are those of every visible season that has weather, with or without an outcome."""
        layout, record = panel.layout, panel.record
        assert layout is not None
        rows = (*layout.weather_rows, *map(layout.variables.index, (SOIL_WATER, WATER_STRESS)))
        step_of_day = layout.calendar.step_of_day
        by_day = _overlap(len(step_of_day), np.linspace(0, len(step_of_day), STRETCHES + 1))
        overlap = np.stack([by_day[step_of_day == step].mean(axis=0) for step in range(layout.calendar.steps)])
        bare = cls(rows, overlap, np.zeros(()))
        return replace(bare, normal=site_mean(record, _sums(record, record.weather, transform=bare)))

    @property
    def size(self) -> int:
        return STRETCHES * len(PERILS)

    def levels(self, weather: WeatherBlock) -> Float[Array, "zones units periods stretches perils"]:
        def in_stretches(values: Float[Array, "zones units periods steps"]) -> Array:
            if weather.own is None:
                return values @ self.overlap
            edges = (weather.own.bounds[..., 1:, None] + 1) * jnp.arange(STRETCHES + 1) / STRETCHES
            return values @ _overlap(values.shape[-1], edges)

        # Each step counts for as many days as it has. Rain is already a total.
        totals = [
            in_stretches(weather.variable(row).astype(float) * (1.0 if number == 2 else weather.days))
            for number, row in enumerate(self.variables)
        ]
        return perils_of(ratio(jnp.stack(totals, axis=-2), in_stretches(weather.days)[..., None, :]))

    def __call__(self, weather: WeatherBlock) -> Float[Array, "zones units periods inputs"]:
        anomalies = (self.levels(weather) - self.normal[:, :, None]) / np.array(list(PERILS.values()))
        return anomalies.reshape(*anomalies.shape[:3], -1)


@over_zones
def _sums(block: PanelBlock, weather: WeatherBlock, *, transform: SeasonPerils) -> Float[Array, "zones units ..."]:
    return jnp.einsum("zut,zutsp->zusp", block.weight, transform.levels(weather))
