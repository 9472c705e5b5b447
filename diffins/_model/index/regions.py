"""The regions between which an index's weights vary."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from ..._common.arrays import Array, ratio
from ..._data.clusters import quiet_k_means
from ..._data.device_panel import PanelBlock
from ..._data.panel import Panel
from ..._data.raw_panel import TracedPanel
from ..._data.splits import evenly_spaced
from ..._reading.neighbours import on_sphere
from ..._runtime import ByCell, Summed, fetch, over_zones
from .index import BentAnomalies, Inputs, Transform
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
        """(sites, regions). Each of a year's seasons has regions of its own, as it may have another crop."""
        if isinstance(panel, TracedPanel):
            return panel.membership
        own = panel.layout.own_seasons if panel.layout else None
        names, season = np.unique([own[site].name for site in panel.sites] if own else [""], return_inverse=True)
        by_place = cls._by_place(panel, transform, len(names))
        if len(names) == 1:
            return by_place
        by_place = by_place if by_place.size else np.ones((len(season), 1))
        return np.hstack([by_place * (season == number)[:, None] for number in range(len(names))])

    @classmethod
    def _by_place(cls, panel: Panel, transform: Transform, seasons: int) -> np.ndarray:
        """A softmax of `−distance² / (2 · spacing²)` to centres that k-means places."""
        known = site_weight(panel) > 0
        count = min(cls.most, int(known.sum()) // cls.least_sites, cls.most_weights // transform.size - 1) // seasons
        if count < 2:
            return np.zeros((len(panel.sites), 0))
        places = cls._weather_places(panel, transform) if panel.coordinates is None else on_sphere(panel.coordinates)
        sample = places[evenly_spaced(known, cls.sampled_sites)]
        sample = np.unique(sample.round(9), axis=0)
        if len(sample) <= count:
            return np.zeros((len(panel.sites), 0))
        centres = quiet_k_means(sample, count, 20, 0)[0]

        def squared_distance(points: np.ndarray) -> np.ndarray:
            return cdist(points, centres, "sqeuclidean")

        spacing = np.median(np.sort(squared_distance(centres), axis=1)[:, 1])
        distance = squared_distance(places)
        nearness = np.exp(-(distance - distance.min(axis=1, keepdims=True)) / (2 * spacing + 1e-30))
        return nearness / nearness.sum(axis=1, keepdims=True)

    @classmethod
    def _weather_places(cls, panel: Panel, transform: Transform) -> np.ndarray:
        """Points that lie close where the weather has been alike, from the history's leading singular vectors."""
        axes = np.eye(transform.size)
        if isinstance(transform, BentAnomalies):
            axes = np.multiply(*fetch((transform.axes, transform.axis_weight)))
            transform = transform.anomalies
        history, sums, counts = _histories(panel, transform.inputs(panel.weather), axes=axes[:, : cls.patterns])
        usual, has_history = ratio(sums, counts), panel.tally.unit_chance > 0
        zones, units = np.divmod(evenly_spaced(has_history.ravel(), cls.sampled_sites), panel.site.shape[1])
        chosen, position = np.unique(zones, return_inverse=True)
        # A gap is filled with the period's mean, so that missing the same years does not make two sites alike.
        sample = np.nan_to_num(history.take(chosen)[position, units] - usual)
        basis = _leading_axes(sample.reshape(len(sample), -1), cls.dimensions)
        places = _scores(history, usual=usual, basis=basis)
        return ratio(panel.by_site(places), panel.by_site(1.0 * has_history)[:, None])


@over_zones
def _histories(
    block: PanelBlock, anomalies: Inputs, *, axes: Float[Array, "inputs patterns"]
) -> tuple[ByCell, Summed, Summed]:
    leading, counted = anomalies @ axes.astype(jnp.float32), block.counted[..., None]
    totals = jnp.where(counted, leading, 0.0).sum(axis=(0, 1), dtype=float), counted.sum(axis=(0, 1))
    return ByCell(jnp.where(counted, leading, jnp.nan)), Summed(totals[0]), Summed(totals[1])


@over_zones
def _scores(
    history: Float[Array, "zones units periods patterns"],
    *,
    usual: Float[Array, "periods patterns"],
    basis: Float[Array, "history dimensions"],
) -> Float[Array, "zones units dimensions"]:
    return jnp.nan_to_num(history - usual).reshape(*history.shape[:2], -1) @ basis


def _leading_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """The rows' first principal axes, from the smaller of their two Gram matrices."""
    if rows.shape[0] >= rows.shape[1]:
        return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]
    axes = rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :count]
    return ratio(axes, np.linalg.norm(axes, axis=0))
