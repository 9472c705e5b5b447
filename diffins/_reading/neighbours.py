"""Spatially lagged features: each location's neighbours' weather, under a quadratic kernel."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._common.arrays import ratio
from .table import Rows

LAG_SUFFIX = " (neighbours)"


def on_sphere(coordinates: np.ndarray) -> np.ndarray:
    """Unit vectors for (lat, lon) degrees, so that distances hold near the poles and across the date line."""
    lat, lon = np.radians(coordinates).T
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)


def kernel(coordinates: np.ndarray, neighbours: int) -> sparse.csr_array:
    """Weights `¾ (1 − (d / h)²)` on each site's nearest others, where `h` is the distance to the next one."""
    points, sites = on_sphere(coordinates), len(coordinates)
    distance, nearest = KDTree(points).query(points, k=range(1, min(neighbours + 2, sites) + 1))
    # With no next site the kernel reaches past the farthest; the margin keeps sites at equal distances in.
    bandwidth = distance[:, -1:] * (1 + 1e-6 if neighbours + 2 <= sites else 2) + 1e-12
    distance, nearest = distance[:, : neighbours + 1], nearest[:, : neighbours + 1]
    site = np.broadcast_to(np.arange(sites)[:, None], nearest.shape)
    weight = 0.75 * (1 - (distance / bandwidth) ** 2) * (nearest != site)
    return sparse.csr_array((weight.ravel(), (site.ravel(), nearest.ravel())), (sites, sites))


def with_lags(rows: Rows, site: np.ndarray, coordinates: np.ndarray, neighbours: int) -> tuple[Rows, np.ndarray]:
    """The rows with a lag of each feature, NaN where no neighbour is present, and the share of weight present."""
    weights, periods = kernel(coordinates, neighbours), len(rows.period.names)
    usable = (site >= 0) & ~np.isnan(rows.features).any(axis=1)
    totals = np.zeros((len(coordinates), periods, 1 + len(rows.feature_names)))
    np.add.at(totals, (site[usable], rows.period.codes[usable]), np.c_[np.ones(usable.sum()), rows.features[usable]])
    means = ratio(totals, totals[..., :1])  # over a site's units; the first column becomes its presence
    sums = (weights @ means.reshape(len(means), -1)).reshape(means.shape)[site, rows.period.codes]
    lags = np.where(sums[:, :1] > 0, ratio(sums[:, 1:], sums[:, :1]), np.nan)
    names = [*rows.feature_names, *(name + LAG_SUFFIX for name in rows.feature_names)]
    return replace(rows, feature_names=names, features=np.hstack([rows.features, lags])), ratio(
        sums[:, 0], weights.sum(axis=1)[site]
    )
