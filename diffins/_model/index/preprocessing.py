"""Centring, scaling, principal components and bends, all from the panel's own periods."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, PerUnit, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime.passes import Largest, Summed, over_zones
from ..._settings import PredictorSettings
from .anomalies import Anomalies, BentAnomalies
from .index import Index, at_sites, site_arrays


def site_mean(panel: Panel, sums: np.ndarray) -> np.ndarray:
    """From each unit's weighted sums, of shape (zones, units, ...), to the means at each site."""
    return ratio(panel.by_site(sums).T, panel.by_site(panel.tally.unit_chance)).T


def seasonal_mean(panel: Panel, sums: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """`site_mean` for each season. A site that lacks a season takes its own mean plus that season's usual departure."""
    overall = site_mean(panel, sums.sum(axis=2))[:, None]
    if not panel.seasons:
        return overall
    mass = panel.by_site(mass)
    own = ratio(panel.by_site(sums), mass)
    usual = ratio(panel.total((own - overall) * (mass > 0)), panel.total(mass > 0))
    return np.where(mass > 0, own, overall + usual)


def normal_weather(panel: Panel) -> np.ndarray:
    """(sites, seasons, features)."""
    return seasonal_mean(panel, *_first_moments(panel, panel.weather)[:2])


def site_weight(panel: Panel) -> np.ndarray:
    """Each site's share of a regression."""
    return panel.by_site(panel.tally.unit_chance * panel.fitting_share[:, None])


@over_zones
def _first_moments(
    block: PanelBlock, weather: WeatherBlock
) -> tuple[Float[Array, "zones units seasons features"], Float[Array, "zones units seasons 1"], PerUnit]:
    return block.by_season(weather.features), block.by_season(1.0), jnp.sum(block.weight * block.loss, axis=-1)


@over_zones
def _second_moments(
    block: PanelBlock, weather: WeatherBlock, centre: Float[Array, "zones units seasons features"], level: PerUnit
) -> tuple[Summed, PerUnit]:
    """`Σ weight · (features − centre)(features − centre)ᵀ` over all cells, and each unit's squared losses."""
    anomalies = (weather.features - weather.look_up(centre)) * jnp.sqrt(block.fitting_weight)[..., None]
    anomalies = anomalies.reshape(-1, anomalies.shape[-1])
    return Summed(anomalies.T @ anomalies), jnp.sum(block.weight * (block.loss - level[..., None]) ** 2, axis=-1)


@over_zones
def _extremes(block: PanelBlock, weather: WeatherBlock) -> Largest:
    both_ways = jnp.stack([weather.features, -weather.features], axis=-1)
    return Largest(jnp.where(block.counted[..., None, None], both_ways, -jnp.inf).max(axis=(0, 1, 2)))


def standardised(panel: Panel, settings: PredictorSettings) -> Index:
    """An index of anomalies that lacks only its module."""
    mass, rounding = site_weight(panel), panel.blocks.rounding

    def usual(sums: np.ndarray) -> np.ndarray:
        """Each site's own mean, or under min-max scaling the one mean of all sites."""
        own = site_mean(panel, sums)
        return own if settings.scaling == "anomaly" else panel.hosts.total(mass @ own) + 0 * own

    features, by_season, losses = _first_moments(panel, panel.weather)
    if settings.scaling != "anomaly":
        centre = usual(features.sum(axis=2))[:, None]
    else:
        centre = (
            seasonal_mean(panel, features, by_season) if panel.has_weather is None else normal_weather(panel.record)
        )
    level = usual(losses)
    covariance, squares = _second_moments(panel, panel.weather, *at_sites((centre, level), panel.site))
    spread = np.sqrt(usual(squares))
    spread *= spread > rounding * np.abs(level)
    # Halfway, in logs, to the typical spread: much of what makes one zone's losses vary more is not weather.
    gain = np.sqrt(spread * panel.total(mass * spread))

    size = np.sqrt(np.diag(covariance))
    varies = size > rounding * panel.hosts.largest(np.abs(centre).max(axis=(0, 1)))
    if settings.scaling == "minmax":
        size = _extremes(panel, panel.weather).sum(axis=-1)
    projection = _projection(covariance, ratio(1.0 * varies, size), settings.components, 2 if panel.has_lags else 1)
    return Index(Anomalies(centre, projection), None, level, gain, {}, panel.coordinates)


def _principal_axes(covariance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    variances, axes = (part[..., ::-1][..., :count] for part in np.linalg.eigh(covariance))
    return np.maximum(variances, 0.0), axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])


def _projection(covariance: np.ndarray, scale: np.ndarray, components: int | None, copies: int) -> np.ndarray:
    """Scales the features and takes their leading principal components. Spatial lags take those of their features."""
    size = len(scale) // copies
    own = np.diag(scale[:size])
    if components:
        own = own @ _principal_axes(own @ covariance[:size, :size] @ own, components)[1]
    projection = np.kron(np.eye(copies), own)
    # One factor for all inputs, which leaves their relative sizes alone and makes a typical one 1.
    variances = np.diag(projection.T @ covariance @ projection)
    return projection / np.sqrt(variances[variances > 0].mean()) if variances.any() else projection


def with_bends(panel: Panel, index: Index, patterns: int) -> BentAnomalies:
    """A bend in each feature's level, where heat or drought sets in, and one in each main pattern of anomalies."""
    anomalies = index.transform
    centre, projection = anomalies.centre, anomalies.projection
    covariance, _ = _second_moments(panel, panel.weather, *at_sites((centre, index.level), panel.site))
    variances, axes = _principal_axes(projection.T @ covariance @ projection, patterns)
    spread = np.sqrt(variances * (variances > max(panel.blocks.rounding, 1e-9)))
    climate = (centre - panel.hosts.total(site_weight(panel) @ centre.mean(axis=1))) @ projection
    uncentred = BentAnomalies(anomalies, climate, ratio(axes, spread), spread, np.zeros((len(climate), 1, 1)))
    tables, rest = site_arrays(uncentred)
    sums = _bend_sums(panel, panel.weather, at_sites(tables, panel.site), rest=rest)
    return replace(uncentred, bend_mean=seasonal_mean(panel, *sums))


@over_zones
def _bend_sums(
    block: PanelBlock, weather: WeatherBlock, tables: BentAnomalies, *, rest: BentAnomalies
) -> tuple[Float[Array, "zones units seasons bends"], Float[Array, "zones units seasons 1"]]:
    transform = eqx.combine(tables, rest)
    return block.by_season(transform.bends(weather, transform.anomalies(weather))), block.by_season(1.0)


def series_normals(panel: Panel, variables: int) -> Context:
    """By site, what `Observation.standardised_series` needs."""
    sums, squares, mass = map(panel.by_site, _series_sums(panel, panel.weather, variables=variables))
    normal = ratio(sums, mass)
    variance = ratio(panel.total(squares - sums * normal).sum(axis=-1), panel.total(mass).sum())
    deviation = np.sqrt(np.where(variance > 1e-12, variance, 1.0))
    return {"series_normal": normal, "series_deviation": np.tile(deviation[:, None], (len(normal), 1, 1))}


@over_zones
def _series_sums(block: PanelBlock, weather: WeatherBlock, *, variables: int) -> tuple[Float[Array, "zones ..."], ...]:
    series = weather.series[..., :variables, :].astype(float)
    weight = (block.weight[..., None] * (weather.days > 0))[..., None, :]
    return jnp.sum(weight * series, axis=2), jnp.sum(weight * series**2, axis=2), jnp.sum(weight, axis=2)
