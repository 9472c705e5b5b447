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
    centre, level = site_mean(panel, panel.features), site_mean(panel, panel.loss)
    anomaly = panel.loss - level[panel.site][..., None]
    gain = np.sqrt(site_mean(panel, anomaly**2))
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
    index = Index(centre, np.diag(scale), _places(panel), level, gain, None)
    settings = problem.predictor
    if settings.name == "custom":
        module = Custom(settings.module)
        module.check(size)
        return replace(index, module=module)
    gram = covariance * np.outer(scale, scale) + settings.ridge * np.eye(size)
    linear = Linear(np.linalg.solve(gram, relation * scale))
    if settings.name == "mlp":
        terms = index.context.shape[1]
        return replace(index, module=MLP.around(linear, terms, settings.width, settings.depth, problem.seed))
    return replace(index, module=linear)


def _places(panel: Panel) -> np.ndarray:
    if panel.coordinates is None:
        return np.zeros((len(panel.sites), 0))
    return ratio(panel.coordinates - panel.coordinates.mean(axis=0), panel.coordinates.std(axis=0))
