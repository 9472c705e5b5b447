"""The regions between which an index's weights vary."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from ..._common.arithmetic import ratio
from ..._data.neighbours import on_sphere
from ..._data.panel import Panel
from .index import Index
from .preprocessing import site_weight

_MOST_REGIONS, _SITES_IN_A_REGION = 16, 10
_MOST_WEIGHTS = 1500  # regions × inputs; beyond this the ridge's linear system gets slow
_SITES_TO_PLACE_REGIONS = 5000


def regions(panel: Panel, index: Index, inputs: np.ndarray) -> np.ndarray:
    """Each site's soft membership of a few regions: by its coordinates, or else by whose weather moves with its own."""
    known = np.flatnonzero(site_weight(panel) > 0)
    count = min(_MOST_REGIONS, len(known) // _SITES_IN_A_REGION, _MOST_WEIGHTS // index.size - 1)
    if count < 2:
        return np.zeros((len(panel.sites), 0))
    places = _weather_places(panel, index, inputs) if panel.coordinates is None else on_sphere(panel.coordinates)
    sample = np.unique(places[known[:: -(-len(known) // _SITES_TO_PLACE_REGIONS)]].round(9), axis=0)
    if len(sample) <= count:
        return np.zeros((len(panel.sites), 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres = kmeans2(sample, count, iter=20, minit="++", rng=0)[0]

    def squared_distance(points: np.ndarray) -> np.ndarray:
        return np.sum((points[:, None] - centres) ** 2, axis=-1)

    spacing = np.median(np.sort(squared_distance(centres), axis=1)[:, 1])
    distance = squared_distance(places)
    nearness = np.exp(-(distance - distance.min(axis=1, keepdims=True)) / (2 * spacing + 1e-30))
    return nearness / nearness.sum(axis=1, keepdims=True)


def _weather_places(panel: Panel, index: Index, inputs: np.ndarray) -> np.ndarray:
    """Points that lie close where the weather has been alike, from the history's leading singular vectors."""
    size = index.projection.shape[1]
    leading = inputs[..., :size] @ (
        index.axes[:, :3] * index.axis_weight[:3] if index.axes.size else np.eye(size)[:, :3]
    ).astype(np.float32)
    history, seen = (
        np.zeros((len(panel.sites), *leading.shape[2:])),
        np.zeros((len(panel.sites), len(panel.periods), 1)),
    )
    np.add.at(history, panel.site, leading)
    np.add.at(seen, panel.site, panel.observed[..., None])
    # A gap is filled with the period's mean, so that missing the same years does not make two sites alike.
    history = np.where(seen > 0, ratio(history, seen) - ratio(history.sum(axis=0), seen.sum(axis=0)), 0.0)
    return _leading(history.reshape(len(history), -1), 4)


def _leading(rows: np.ndarray, count: int) -> np.ndarray:
    """The rows' scores on their first principal components."""
    if rows.shape[0] < rows.shape[1]:
        variances, scores = np.linalg.eigh(rows @ rows.T)
        return (scores * np.sqrt(np.maximum(variances, 0.0)))[:, ::-1][:, :count]
    return rows @ np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]
