"""The built-in network on dated weather: its inputs, its layers, and the index that joins it to a linear one."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .._common.arrays import Array, PerCell, PerUnit, Scalar, ratio
from .._data.device_panel import PanelBlock
from .._data.panel import Panel
from .._data.weather import WeatherBlock
from .._reading.layout import SOIL_CAPACITY, SOIL_WATER, WATER_STRESS
from .._runtime import Summed, ZoneArray, over_zones
from .index import Index, Observation, PredictorModule
from .index.index import BySite, Inputs, Transform, over_cells
from .index.preprocessing import site_mean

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
    """Work out the perils from a stretch's mean tmax, tmin, daily rain, soil water and water stress.

    More of any is never better.
    """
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

    def __call__(self, weather: WeatherBlock) -> Inputs:
        anomalies = (self.levels(weather) - self.normal[:, :, None]) / np.array(list(PERILS.values()))
        return anomalies.reshape(*anomalies.shape[:3], -1)


@over_zones
def _sums(block: PanelBlock, weather: WeatherBlock, *, transform: SeasonPerils) -> Float[Array, "zones units ..."]:
    return jnp.einsum("zut,zutsp->zusp", block.weight, transform.levels(weather))


class PerilNetwork(PredictorModule):
    """One layer acts on each stretch alike. Overlapping windows pool its units over the season, and those are summed.

    There is no input for the year or the place. The perils set in at fixed levels, so climate still matters.
    """

    on_perils: Float[Array, "perils units"]
    bias: Float[Array, " units"]
    on_windows: Float[Array, "windows units"]

    # More of either did no better in other states and years.
    units: ClassVar[int] = 16
    windows: ClassVar[int] = 6
    # In training each peril is shifted by this much, alike through the season, so that no one of them is relied on.
    noise: ClassVar[float] = 0.25
    # Each batch has all its zones' years. Ten times as long a fit did no better.
    batch_zones: ClassVar[int] = 8
    steps: ClassVar[int] = 300

    @classmethod
    def untrained(cls, seed: int) -> Self:
        normal = np.random.default_rng(seed).normal
        on_perils = normal(0, 0.7 / np.sqrt(len(PERILS)), (len(PERILS), cls.units))
        return cls(on_perils, np.zeros(cls.units), normal(0, 0.02, (cls.windows, cls.units)))

    def __call__(self, observation: Observation) -> Scalar:
        anomalies = observation.features.reshape(STRETCHES, len(PERILS))
        if observation.key is not None:
            anomalies += self.noise * jax.random.normal(observation.key, (len(PERILS),))
        layer = anomalies @ jnp.abs(self.on_perils) + self.bias
        middles, times = np.linspace(0, 1, len(self.on_windows))[:, None], (np.arange(STRETCHES) + 0.5) / STRETCHES
        windows = np.exp(-0.5 * ((times - middles) * len(middles) / 0.8) ** 2)
        by_stretch = (windows / windows.sum(axis=1, keepdims=True)).T @ jnp.abs(self.on_windows)
        return jnp.sum(by_stretch * jax.nn.softplus(2 * layer)) / 2


_USUAL_DOUBT = 0.25  # a standard deviation, in the networks' share


class WithNetworks(Transform):
    """The ridge's inputs, and then each network's output. Joint training moves their weights, and not the networks."""

    for_ridge: Any  # a `Transform`
    perils: SeasonPerils
    networks: list[PerilNetwork]
    centre: BySite[np.ndarray]  # (sites, networks): the mean output

    reads_series: ClassVar[bool] = True

    @classmethod
    def of(cls, panel: Panel, for_ridge: Transform, perils: SeasonPerils, networks: list[PerilNetwork]) -> Self:
        uncentred = cls(for_ridge, perils, networks, np.zeros((len(panel.sites), len(networks))))
        sums = _last_sums(panel, uncentred.inputs(panel.weather), count=len(networks))
        return replace(uncentred, centre=site_mean(panel, sums))

    @property
    def size(self) -> int:
        return self.for_ridge.size + len(self.networks)

    def __call__(self, weather: WeatherBlock) -> Inputs:
        cells = Observation(self.perils(weather), weather.number, None, {})
        outputs = jnp.stack([over_cells(network, cells) for network in self.networks], axis=-1)
        return jnp.concatenate([self.for_ridge(weather), outputs - self.centre[:, :, None]], axis=-1)


@over_zones
def _last_sums(block: PanelBlock, inputs: Inputs, *, count: int) -> Float[Array, "zones units networks"]:
    return block.by_season(inputs[..., -count:]).sum(axis=2)


class Joined(PredictorModule):
    ridge: Any  # a `LinearModule` of the first inputs
    shares: Float[Array, " networks"]

    def __call__(self, observation: Observation) -> Scalar:
        for_ridge, outputs = observation.features[: -len(self.shares)], observation.features[-len(self.shares) :]
        return self.ridge(observation._replace(features=for_ridge)) + outputs @ jnp.maximum(self.shares, 0.0)


def joined(ridge: Index, transform: WithNetworks, shares: np.ndarray) -> Index:
    """The ridge has what the networks' `shares` leave of 1."""
    rest = 1 - shares.sum()
    context = ridge.context | {"own_weights": rest * ridge.context["own_weights"]}
    module = Joined(jax.tree.map(lambda weights: rest * weights, ridge.module), shares)
    return replace(ridge, transform=transform, module=module, context=context)


def networks_share(panel: Panel, of_ridge: ZoneArray, of_networks: ZoneArray, gain: PerUnit, usual: float) -> float:
    """Choose the networks' share of the index, from each one's predictions of periods that it was not fitted on, less
    their means.

    As with the ridge's penalties, the candidates are averaged, and one whose error is larger by one part in the
    number of periods counts 1/e as much. Before that, they count less the farther they are from the `usual` share.
    """
    candidates = np.linspace(0, 1, 11)
    errors = _errors(panel, of_ridge, of_networks, gain, candidates=candidates)
    log_odds = -panel.independent_periods * ratio(errors, errors.min()) - ((candidates - usual) / _USUAL_DOUBT) ** 2 / 2
    return float(softmax(log_odds) @ candidates)


@over_zones
def _errors(
    block: PanelBlock, of_ridge: PerCell, of_networks: PerCell, gain: PerUnit, *, candidates: Float[Array, " shares"]
) -> Summed:
    departure = block.loss - block.mean(block.loss)[:, None, None]

    def error(share: Scalar) -> Scalar:
        missed = share * of_networks + (1 - share) * of_ridge - departure
        return block.fitting_share @ block.mean(ratio(missed, gain[..., None]) ** 2)

    return Summed(jax.lax.map(error, candidates))
