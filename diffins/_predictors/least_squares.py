"""The preprocessing and the closed-form fit that every predictor starts from."""

from dataclasses import replace

import numpy as np

from .._panel import Panel, ratio
from .._settings import Problem
from .index import Index, batches
from .modules import MLP, Custom, Given, Linear


def site_mean(panel: Panel, values: np.ndarray) -> np.ndarray:
    """The mean of (zones, units, periods, ...) values at each site."""
    rows = np.einsum("zut,zut...->zu...", panel.weight, values)
    totals, mass = np.zeros((len(panel.sites), *rows.shape[2:])), np.zeros(len(panel.sites))
    np.add.at(totals, panel.site, rows)
    np.add.at(mass, panel.site, panel.weight.sum(axis=-1))
    return ratio(totals.T, mass).T


def fitting_weight(panel: Panel) -> np.ndarray:
    """Each cell's weight in a regression: a zone counts for as long as it was observed, whatever its size."""
    weight = panel.weight * (panel.weight.any(axis=1) @ panel.period_weight)[:, None, None]
    return weight / weight.sum()


def initial_index(panel: Panel, problem: Problem) -> Index:
    sites = len(panel.sites)
    if problem.predictor.name == "given":
        return Index(np.zeros((sites, 1)), np.eye(1), np.zeros((sites, 0)), np.zeros(sites), np.ones(sites), Given())
    weight = fitting_weight(panel)
    settings = problem.predictor

    def usual(values: np.ndarray) -> np.ndarray:
        """Each site's own mean, or under min-max scaling the one mean of all sites."""
        if settings.scaling == "anomaly":
            return site_mean(panel, values)
        return np.repeat(np.tensordot(weight, values, 3)[None], sites, axis=0)

    centre, level = usual(panel.features), usual(panel.loss)
    anomaly = panel.loss - level[panel.site][..., None]
    gain = np.sqrt(usual(anomaly**2))
    gain *= gain > 1e-12 * np.abs(level)
    target = ratio(anomaly, gain[panel.site][..., None])

    size = len(panel.feature_names)
    covariance, relation = np.zeros((size, size)), np.zeros(size)
    for batch in batches(len(weight), weight[0].size):
        anomalies = (panel.features[batch] - centre[panel.site[batch]][..., None, :]).reshape(-1, size)
        weighted = anomalies.T * weight[batch].ravel()
        covariance += weighted @ anomalies
        relation += weighted @ target[batch].ravel()
    spread = np.sqrt(np.diag(covariance))
    scale = ratio(np.ones(size), spread * (spread > 1e-12 * np.abs(centre).max(axis=0)))
    if settings.scaling == "minmax":
        seen = panel.features[weight > 0]
        scale = ratio(1.0 * (scale > 0), np.ptp(seen, axis=0))
    projection = _projection(covariance, scale, settings.components, 2 if panel.has_lags else 1)
    index = Index(centre, projection, _places(panel), level, gain, None)
    size = projection.shape[1]
    if settings.name == "custom":
        module = Custom(settings.module)
        module.check(size)
        return replace(index, module=module)
    gram = projection.T @ covariance @ projection + settings.ridge * np.eye(size)
    linear = Linear(np.linalg.solve(gram, relation @ projection))
    if settings.name == "mlp":
        terms = index.context.shape[1]
        return replace(index, module=MLP.around(linear, terms, settings.width, settings.depth, problem.seed))
    return replace(index, module=linear)


def _projection(covariance: np.ndarray, scale: np.ndarray, components: int | None, copies: int) -> np.ndarray:
    """Scales the features and takes their leading principal components. Spatial lags take those of their features."""
    size = len(scale) // copies
    own = np.diag(scale[:size])
    if components:
        axes = np.linalg.eigh(own @ covariance[:size, :size] @ own)[1][:, ::-1][:, :components]
        own = own @ (axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])]))
    projection = np.kron(np.eye(copies), own)
    # One factor for all inputs, which leaves their relative sizes alone and makes a typical one 1.
    variances = np.diag(projection.T @ covariance @ projection)
    return projection / np.sqrt(variances[variances > 0].mean()) if variances.any() else projection


def _places(panel: Panel) -> np.ndarray:
    if panel.coordinates is None:
        return np.zeros((len(panel.sites), 0))
    return ratio(panel.coordinates - panel.coordinates.mean(axis=0), panel.coordinates.std(axis=0))
