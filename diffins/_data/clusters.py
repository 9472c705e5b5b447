"""Zones made by grouping locations whose weather has been alike."""

import threading
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2

from .._common.arrays import ratio
from .._common.errors import InputError
from .._runtime import ZoneArray
from .panel import Panel

_RESTARTS = 10
_FILTERING = threading.Lock()  # the filters of warnings belong to the whole process


def clustered(panel: Panel, clusters: int | None, seed: int) -> Panel:
    """The panel with its sites regrouped into zones, by k-means on the periods that it holds."""
    if clusters is None:
        return panel
    if clusters == 1:
        return _regrouped(panel, np.zeros(len(panel.sites), int), ["all"])
    history, has_history = _histories(panel)
    if (distinct := len(np.unique(history, axis=0))) < clusters:
        raise InputError(f"data.clusters={clusters} exceeds the {distinct} distinct weather histories. Ask for fewer.")
    zone_of_site = np.zeros(len(panel.sites), int)
    zone_of_site[has_history] = k_means(history, clusters, seed)
    return _regrouped(panel, zone_of_site, [f"cluster-{zone + 1}" for zone in range(zone_of_site.max() + 1)])


def k_means(points: np.ndarray, clusters: int, seed: int) -> np.ndarray:
    """Each point's cluster, numbered in order of first appearance."""
    random = np.random.default_rng(seed)
    starts = [quiet_k_means(points, clusters, 30, random) for _ in range(_RESTARTS)]
    _, best = min(starts, key=lambda start: np.sum((points - start[0][start[1]]) ** 2))
    _, first, number = np.unique(best, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def quiet_k_means(points: np.ndarray, clusters: int, rounds: int, random: Any) -> tuple[np.ndarray, np.ndarray]:
    """The centres, and each point's cluster. An empty cluster does no harm."""
    with _FILTERING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        return kmeans2(points, clusters, iter=rounds, minit="++", rng=random)


def _histories(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Each site's standardised weather in every period. A gap is filled with the site's mean."""
    seen = (panel.observed.host & (panel.period_weight > 0))[..., None]
    totals, counts = panel.by_site(panel.features.host * seen), panel.by_site(1.0 * seen)
    has_history, periods = counts.any(axis=(1, 2)), counts.any(axis=(0, 2))
    totals, counts = totals[has_history][:, periods], counts[has_history][:, periods]
    usual = totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    history = np.where(counts > 0, ratio(totals, counts), usual)
    history = ratio(history - history.mean(axis=(0, 1)), history.std(axis=(0, 1)))
    return history.reshape(len(history), -1), np.flatnonzero(has_history)


def _regrouped(panel: Panel, zone_of_site: np.ndarray, names: list[str]) -> Panel:
    rows = np.nonzero(panel.tally.has_rows)
    order = np.lexsort((panel.unit[rows], panel.site[rows], zone_of_site[panel.site[rows]]))
    source = (rows[0][order], rows[1][order])
    zone = zone_of_site[panel.site[source]]
    first = np.searchsorted(zone, np.arange(len(names)))
    slot = np.arange(len(zone)) - first[zone]

    def moved(array: ZoneArray) -> np.ndarray:
        values = array.host
        result = np.zeros((len(names), slot.max() + 1, *values.shape[2:]), values.dtype)
        result[zone, slot] = values[source]
        return result

    regrouped = panel.map_zones(moved, names)
    # Empty places take a site of their own zone, so that every site has one zone.
    site = np.where(regrouped.tally.has_rows, regrouped.site, regrouped.site[:, :1])
    return replace(regrouped, site=site)
