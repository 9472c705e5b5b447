"""The regions between which an index's weights vary."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from ..._common.arithmetic import ratio
from ..._data.neighbours import on_sphere
from ..._data.panel import Panel
from .anomalies import BentAnomalies
from .index import Transform
from .preprocessing import site_weight


class Regions:
    """Overlapping regions: by coordinates, or else by whose weather moves together."""

    # More regions than this, or fewer sites in each, only fit noise.
    most, least_sites = 16, 10
    # Regions × inputs. Beyond this the ridge's linear system gets slow.
    most_weights = 1500
    # A sample of this many sites places the centres as well as all would.
    sampled_sites = 5000
    # Without coordinates: the patterns of weather that are compared, and the dimensions of the map made from them.
    patterns, dimensions = 3, 4

    @classmethod
    def membership(cls, panel: Panel, transform: Transform) -> np.ndarray:
        """(sites, regions): a softmax of `−distance² / (2 · spacing²)` to centres that k-means places."""
        known = np.flatnonzero(site_weight(panel) > 0)
        count = min(cls.most, len(known) // cls.least_sites, cls.most_weights // transform.size - 1)
        if count < 2:
            return np.zeros((len(panel.sites), 0))
        places = cls._weather_places(panel, transform) if panel.coordinates is None else on_sphere(panel.coordinates)
        sample = np.unique(places[known[:: -(-len(known) // cls.sampled_sites)]].round(9), axis=0)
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

    @classmethod
    def _weather_places(cls, panel: Panel, transform: Transform) -> np.ndarray:
        """Points that lie close where the weather has been alike, from the history's leading singular vectors."""
        axes = np.eye(transform.size)
        if isinstance(transform, BentAnomalies):
            axes = transform.axes * transform.axis_weight
            transform = transform.anomalies
        anomalies = transform.of_panel(panel.weather, panel.weight > 0)
        leading = anomalies @ axes[:, : cls.patterns].astype(np.float32)

        history = np.zeros((len(panel.sites), *leading.shape[2:]))
        seen = np.zeros((len(panel.sites), len(panel.periods), 1))
        np.add.at(history, panel.site, leading)
        np.add.at(seen, panel.site, panel.observed[..., None])
        # A gap is filled with the period's mean, so that missing the same years does not make two sites alike.
        history = np.where(seen > 0, ratio(history, seen) - ratio(history.sum(axis=0), seen.sum(axis=0)), 0.0)
        return _leading(history.reshape(len(history), -1), cls.dimensions)


def _leading(rows: np.ndarray, count: int) -> np.ndarray:
    """The rows' scores on their first principal components."""
    if rows.shape[0] < rows.shape[1]:
        variances, scores = np.linalg.eigh(rows @ rows.T)
        return (scores * np.sqrt(np.maximum(variances, 0.0)))[:, ::-1][:, :count]
    return rows @ np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]
