"""Centring, scaling, principal components and bends, all from the panel's own periods."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, PerUnit, ratio
from ..._data.device_panel import DevicePanel, PanelBlock
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime import Common, Largest, Summed, compiled_whole, exact_program, exactly_over_zones, over_zones
from .index import Anomalies, BentAnomalies, Index, site_arrays

Seasonal = Float[Array, "zones units seasons #columns"]  # a sum or a mean for each season of the year

ROUNDING = 1e-12  # a spread below this share of a mean is noise


class Preprocessing(eqx.Module):
    scaling: str = "anomaly"
    components: int | None = None  # how many principal ones are kept


def site_mean(panel: Panel, sums: np.ndarray) -> np.ndarray:
    """Go from each unit's weighted sums, of shape (zones, units, ...), to the means at each site."""
    return ratio(panel.by_site(sums).T, panel.by_site(panel.tally.unit_chance).T).T


def unit_mean(panel: DevicePanel, sums: Array) -> Array:
    """`site_mean` inside a program, where each unit has its site's."""
    mass = panel.cells.at_site(panel.tally.unit_chance)
    return ratio(panel.cells.at_site(sums), jnp.expand_dims(mass, tuple(range(2, sums.ndim))))


def gain_of(panel: DevicePanel, spread: PerUnit) -> PerUnit:
    """Halfway, in logs, to the typical spread: much of what makes one zone's losses vary more is not weather."""
    return jnp.sqrt(spread * jnp.sum(panel.tally.unit_chance * panel.fitting_share[:, None] * spread))


def _seasonal_mean(panel: DevicePanel, sums: Array, mass: Array) -> Array:
    """`unit_mean` for each season. A site that lacks a season takes its own mean plus that season's usual departure."""
    overall, at_site = unit_mean(panel, sums.sum(axis=2))[:, :, None], panel.cells.at_site
    if sums.shape[2] == 1:
        return overall
    own, has_season = ratio(at_site(sums), at_site(mass)), at_site(mass) > 0
    once_a_site = has_season / at_site(jnp.ones_like(mass))
    usual = ratio(jnp.sum((own - overall) * once_a_site, axis=(0, 1)), once_a_site.sum(axis=(0, 1)))
    return jnp.where(has_season, own, overall + usual)


@exact_program
def normal_of_units(panel: DevicePanel, weather: WeatherBlock) -> Seasonal:
    return _seasonal_mean(panel, *_first_moments(panel, weather)[:2])


def normal_weather(panel: Panel) -> np.ndarray:
    """(sites, seasons, features)."""
    return panel.on_sites(normal_of_units(panel, panel.weather))


def site_weight(panel: Panel) -> np.ndarray:
    """Each site's share of a regression."""
    return panel.by_site(panel.tally.unit_chance * panel.fitting_share[:, None])


@over_zones
def _first_moments(block: PanelBlock, weather: WeatherBlock) -> tuple[Seasonal, Seasonal, PerUnit]:
    return block.by_season(weather.features), block.by_season(1.0), jnp.sum(block.weight * block.loss, axis=-1)


@over_zones
def _second_moments(
    block: PanelBlock, weather: WeatherBlock, centre: Seasonal, level: PerUnit
) -> tuple[Summed, PerUnit]:
    """`Σ weight · (features − centre)(features − centre)ᵀ` over all cells, and each unit's squared losses."""
    anomalies = (weather.features - weather.look_up(centre)) * jnp.sqrt(block.fitting_weight)[..., None]
    anomalies = anomalies.reshape(block.loss.size, anomalies.shape[-1])
    return Summed(anomalies.T @ anomalies), jnp.sum(block.weight * (block.loss - level[..., None]) ** 2, axis=-1)


@over_zones
def _extremes(block: PanelBlock, weather: WeatherBlock) -> Largest:
    both_ways = jnp.stack([weather.features, -weather.features], axis=-1)
    return Largest(jnp.where(block.counted[..., None, None], both_ways, -jnp.inf).max(axis=(0, 1, 2)))


def standardised(panel: Panel, how: Preprocessing) -> Index:
    """An index of anomalies that lacks only its module."""
    return panel.on_sites(preprocessed(panel, how))


def preprocessed(panel: Panel, how: Preprocessing, patterns: int | None = None) -> Index:
    """The same, still on the devices. Its normals and scales are written, and so are exact.

    With a number of `patterns` it has bends too."""
    how = Preprocessing(how.scaling, how.components)  # without a predictor's own fields, so that all share a program
    choices = {"how": how, "copies": 2 if panel.has_lags else 1, "patterns": patterns}
    centre, projection, level, gain, bends = _preprocessed(panel, panel.weather, **choices)
    transform = Anomalies(centre, projection)
    return Index(BentAnomalies(transform, *bends) if bends else transform, None, level, gain, {}, panel.coordinates)


@exact_program
def _preprocessed(
    panel: DevicePanel, weather: WeatherBlock, *, how: Preprocessing, copies: int, patterns: int | None
) -> tuple:
    mass = panel.tally.unit_chance * panel.fitting_share[:, None]

    def usual(sums: Array) -> Array:
        """Each site's own mean, or under min-max scaling the one mean of all sites."""
        own = unit_mean(panel, sums)
        return own if how.scaling == "anomaly" else jnp.tensordot(mass, own, 2) + 0 * own

    features, by_season, losses = _first_moments(panel, weather)
    if how.scaling != "anomaly":
        centre = usual(features.sum(axis=2))[:, :, None]
    else:
        centre = normal_of_units(panel.longer, weather) if panel.longer else _seasonal_mean(panel, features, by_season)
    level = usual(losses)
    covariance, squares = _second_moments(panel, weather, centre, level)
    spread = jnp.sqrt(usual(squares))
    spread *= spread > ROUNDING * jnp.abs(level)
    gain = gain_of(panel, spread)

    size = jnp.sqrt(jnp.diag(covariance))
    varies = size > ROUNDING * jnp.abs(centre).max(axis=(0, 1, 2))
    if how.scaling == "minmax":
        size = _extremes(panel, weather).sum(axis=-1)
    anomalies = Anomalies(centre, _projection(covariance, ratio(1.0 * varies, size), how.components, copies))
    if patterns and panel.longer:
        covariance, _ = _second_moments(panel.longer, weather, centre, level)
    bends = _bends(panel.record, weather, anomalies, covariance, patterns) if patterns else None
    return centre, Common(anomalies.projection), level, gain, bends


@compiled_whole
def _principal_axes(covariance: Array, count: int) -> tuple[Array, Array]:
    variances, axes = (part[..., ::-1][..., :count] for part in jnp.linalg.eigh(covariance))
    largest = jnp.take_along_axis(axes, jnp.abs(axes).argmax(axis=0)[None], axis=0)
    return jnp.maximum(variances, 0.0), axes * jnp.sign(largest)


@compiled_whole
def _projection(covariance: Array, scale: Array, components: int | None, copies: int) -> Array:
    """Scales the features and takes their leading principal components. Spatial lags take those of their features."""
    size = len(scale) // copies
    own = jnp.diag(scale[:size])
    if components:
        own = own @ _principal_axes(own @ covariance[:size, :size] @ own, components)[1]
    projection = jnp.kron(jnp.eye(copies), own)
    # One factor for all inputs, which leaves their relative sizes alone and makes a typical one 1.
    variances = jnp.diag(projection.T @ covariance @ projection)
    return projection / jnp.sqrt(jnp.where(variances.any(), jnp.mean(variances, where=variances > 0), 1.0))


def _bends(panel: DevicePanel, weather: WeatherBlock, anomalies: Anomalies, covariance: Array, patterns: int) -> tuple:
    """A bend in each feature's level, where heat or drought sets in, and one in each main pattern of anomalies."""
    centre, projection = anomalies.centre, anomalies.projection
    variances, axes = _principal_axes(projection.T @ covariance @ projection, patterns)
    spread = jnp.sqrt(variances * (variances > 1e-9))
    mass = panel.tally.unit_chance * panel.fitting_share[:, None]
    climate = (centre - jnp.tensordot(mass, centre.mean(axis=2), 2)) @ projection
    parts: Any = climate, ratio(axes, spread), spread, jnp.zeros((*mass.shape, 1, 1))
    uncentred = BentAnomalies(anomalies, *parts)
    tables, rest = site_arrays(uncentred)
    bend_mean = _seasonal_mean(panel, *_bend_sums(panel, weather, tables, rest=rest))
    return climate, Common(uncentred.axes), Common(spread), bend_mean


@over_zones
def _bend_sums(
    block: PanelBlock, weather: WeatherBlock, tables: BentAnomalies, *, rest: BentAnomalies
) -> tuple[Seasonal, Seasonal]:
    transform = eqx.combine(tables, rest)
    return block.by_season(transform.bends(weather, transform.anomalies(weather))), block.by_season(1.0)


def series_normals(panel: Panel, variables: int) -> Context:
    """Work out, by site, what `Observation.standardised_series` needs."""
    return panel.on_sites(_series_normals(panel, panel.weather, variables=variables))


@exact_program
def _series_normals(panel: DevicePanel, weather: WeatherBlock, *, variables: int) -> Context:
    sums, squares, mass = _series_sums(panel, weather, variables=variables)
    normal = ratio(panel.cells.at_site(sums), panel.cells.at_site(mass))
    variance = ratio((squares - sums * normal).sum(axis=(0, 1, 3)), mass.sum())
    deviation = jnp.sqrt(jnp.where(variance > 1e-12, variance, 1.0))[:, None]
    return {"series_normal": normal, "series_deviation": deviation + 0 * normal[..., :1]}


@exactly_over_zones
def _series_sums(block: PanelBlock, weather: WeatherBlock, *, variables: int) -> tuple[Float[Array, "zones ..."], ...]:
    series = weather.series[..., :variables, :].astype(float)
    weight = (block.weight[..., None] * (weather.days > 0))[..., None, :]
    return jnp.sum(weight * series, axis=2), jnp.sum(weight * series**2, axis=2), jnp.sum(weight, axis=2)
