"""Centring, scaling, principal components and bends, all from the panel's own periods."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from ..._settings import PredictorSettings
from .anomalies import Anomalies, BentAnomalies
from .index import Index, batches


def site_mean(panel: Panel, values: np.ndarray) -> np.ndarray:
    """The mean of (zones, units, periods, ...) values at each site."""
    rows = np.einsum("zut,zut...->zu...", panel.weight, values)
    totals, mass = np.zeros((len(panel.sites), *rows.shape[2:])), np.zeros(len(panel.sites))
    np.add.at(totals, panel.site, rows)
    np.add.at(mass, panel.site, panel.weight.sum(axis=-1))
    return ratio(totals.T, mass).T


def seasonal_mean(panel: Panel, values: np.ndarray) -> np.ndarray:
    """`site_mean` for each season. A site that lacks a season takes its own mean plus that season's usual departure."""
    overall = site_mean(panel, values)
    if not panel.seasons:
        return overall[:, None]
    means = []
    for number in range(len(panel.seasons)):
        season = panel.reweighted(panel.period_weight * (panel.season == number))
        own, present = (
            site_mean(season, values),
            np.bincount(season.site.ravel(), season.weight.sum(-1).ravel(), len(overall)) > 0,
        )
        usual = (own - overall)[present].mean(axis=0) if present.any() else 0.0
        means.append(np.where(present[:, None], own, overall + usual))
    return np.stack(means, axis=1)


def fitting_weight(panel: Panel) -> np.ndarray:
    """Each cell's weight in a regression: a zone counts for as long as it was observed, whatever its size."""
    weight = panel.weight * (panel.weight.any(axis=1) @ panel.period_weight)[:, None, None]
    return weight / weight.sum()


def site_weight(panel: Panel) -> np.ndarray:
    return np.bincount(panel.site.ravel(), fitting_weight(panel).sum(axis=-1).ravel(), len(panel.sites))


def standardised(panel: Panel, settings: PredictorSettings) -> Index:
    """An index of anomalies that lacks only its module."""
    sites, weight, mass = len(panel.sites), fitting_weight(panel), site_weight(panel)

    def usual(values: np.ndarray) -> np.ndarray:
        """Each site's own mean, or under min-max scaling the one mean of all sites."""
        own = site_mean(panel, values)
        return own if settings.scaling == "anomaly" else np.repeat((mass @ own)[None], sites, axis=0)

    centre = seasonal_mean(panel, panel.features) if settings.scaling == "anomaly" else usual(panel.features)[:, None]
    level = usual(panel.loss)
    spread = np.sqrt(usual((panel.loss - level[panel.site][..., None]) ** 2))
    spread *= spread > 1e-12 * np.abs(level)
    # Halfway, in logs, to the typical spread: much of what makes one zone's losses vary more is not weather.
    gain = np.sqrt(spread * (mass @ spread))

    covariance = _covariance(panel, centre)
    size = np.sqrt(np.diag(covariance))
    varies = size > 1e-12 * np.abs(centre).max(axis=(0, 1))
    if settings.scaling == "minmax":
        size = np.ptp(panel.features[weight > 0], axis=0)
    projection = _projection(covariance, ratio(1.0 * varies, size), settings.components, 2 if panel.has_lags else 1)
    return Index(Anomalies(centre, projection), None, level, gain, {}, panel.coordinates)


def _covariance(panel: Panel, centre: np.ndarray) -> np.ndarray:
    """`Σ weight · (features − centre)(features − centre)ᵀ` over all cells."""
    weight, covariance = fitting_weight(panel), np.zeros((centre.shape[-1],) * 2)
    for batch in batches(len(weight), weight[0].size):
        weather = panel.weather.take(batch)
        anomalies = (weather.features - weather.look_up(centre)).reshape(-1, len(covariance))
        covariance += (anomalies.T * weight[batch].ravel()) @ anomalies
    return covariance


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


def with_bends(panel: Panel, anomalies: Any, patterns: int) -> BentAnomalies:
    """A bend in each feature's level, where heat or drought sets in, and one in each main pattern of anomalies."""
    centre, projection = anomalies.centre, anomalies.projection
    variances, axes = _principal_axes(projection.T @ _covariance(panel, centre) @ projection, patterns)
    spread = np.sqrt(variances * (variances > 1e-9))
    climate = (centre - site_weight(panel) @ centre.mean(axis=1)) @ projection
    no_mean = np.zeros((*climate.shape[:2], anomalies.size + len(spread)))
    uncentred = BentAnomalies(anomalies, climate, ratio(axes, spread), spread, no_mean)
    bends = uncentred.of_panel(panel.weather, panel.observed)[..., anomalies.size :]
    return replace(uncentred, bend_mean=seasonal_mean(panel, bends))
