"""How a place sees others in the same period: the measured sites, what every place shows, and its nearest's rows.

A spatial lag, `Observation.neighbours` and an index of measured yields all read such a table.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .._common.arrays import Array, ratio
from .._common.errors import count, listing
from .._reading.neighbours import EARTH_KM, LAG_SUFFIX, on_sphere
from .._reading.table import Rows
from .._runtime import ZoneSplit, exactly_over_zones
from .trend import PERIODS_FOR_A_LEVEL, Trend, trend_and_loss

# Its first column is 1 where the place reports, and the rest are its values. All are 0 where it does not.
PlaceTable = Float[Array, "places 1 periods columns"]


def place_table(place: np.ndarray, period: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> PlaceTable:
    """Average the rows of each place and period. A row with a gap, or with −1 for its place, is left out."""
    usable, totals = (place >= 0) & ~np.isnan(values).any(axis=1), np.zeros((*shape, 1 + values.shape[1]))
    np.add.at(totals, (place[usable], period[usable]), np.c_[np.ones(usable.sum()), values[usable]])
    return ratio(totals, totals[..., :1])[:, None]


class Others(NamedTuple):
    """The table, as the units of a panel or of rows to be paid see it."""

    table: PlaceTable
    itself: Int[Array, "zones units"]  # the place that the unit is, or −1. It never sees that one
    offset: Int[Array, "zones units"]  # what is added to a place's number

    @classmethod
    def of_rows(cls, table: PlaceTable, itself: np.ndarray, period: np.ndarray) -> "Others":
        """Each row has a single period of its own, so the periods' tables go one below another."""
        return cls(
            table.swapaxes(0, 2).reshape(-1, 1, 1, table.shape[-1]), itself[:, None], len(table) * period[:, None]
        )

    def at(
        self, places: Int[Array, "zones units k"]
    ) -> tuple[Float[Array, "zones units periods k values"], Bool[Array, "zones units periods k"]]:
        """Give the places' values, and whether each reports. A place of −1 never does."""
        rows = jnp.asarray(self.table)[places + self.offset[..., None], 0].swapaxes(2, 3)
        is_other = (places >= 0) & (places != self.itself[..., None])
        reports = (rows[..., 0] > 0) & is_other[:, :, None]
        return rows[..., 1:] * reports[..., None], reports


def nearest_zones(coordinates: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Give each site's nearest others, their distances, and their weights `¾ (1 − (d / h)²)` in a spatial lag.

    Here `h` is the distance to the next site after them.
    """
    points, sites = on_sphere(coordinates), len(coordinates)
    distance, nearest = KDTree(points).query(points, k=range(1, count + 3))
    # With no next site the kernel reaches past the farthest; the margin keeps sites at equal distances in.
    farthest = distance[:, min(count + 2, sites) - 1, None]
    bandwidth = farthest * (1 + 1e-6 if count + 2 <= sites else 2) + 1e-12
    is_itself = nearest[:, : count + 1] == np.arange(sites)[:, None]
    order = np.argsort(is_itself, axis=1, kind="stable")[:, :count]
    distance, nearest = (np.take_along_axis(each, order, axis=1) for each in (distance, nearest))
    exists = nearest < sites
    distance = np.where(exists, distance, 0.0)
    return {
        "neighbours": np.where(exists, nearest, -1).astype(np.int32),
        "neighbour_km": EARTH_KM * distance,
        "neighbour_weights": 0.75 * (1 - (distance / bandwidth) ** 2) * exists,
    }


def table_of_features(rows: Rows, site: np.ndarray, sites: int) -> PlaceTable:
    return place_table(site, rows.period.codes, rows.features, (sites, len(rows.period.names)))


def with_lags(rows: Rows, site: np.ndarray, coordinates: np.ndarray, count: int) -> tuple[Rows, np.ndarray]:
    """Give the rows with a lag of each feature, NaN where no neighbour reports, and the share of weight that does."""
    nearest, table = nearest_zones(coordinates, count), table_of_features(rows, site, len(coordinates))
    blocks, weights = ZoneSplit(len(table), count * table[0].size), nearest["neighbour_weights"]
    sums, present = (x[site, rows.period.codes] for x in _lagged(blocks, nearest["neighbours"], weights, table=table))
    lags = np.where(present[:, None] > 0, ratio(sums, present[:, None]), np.nan)
    names = [*rows.feature_names, *(name + LAG_SUFFIX for name in rows.feature_names)]
    lagged = replace(rows, feature_names=names, features=np.hstack([rows.features, lags]))
    return lagged, ratio(present, weights.sum(axis=1)[site])


@exactly_over_zones
def _lagged(_: None, nearest: Array, weights: Array, *, table: PlaceTable) -> tuple[Array, Array]:
    none = jnp.zeros_like(nearest[:, :1])
    values, reports = Others(table, none - 1, none).at(nearest[:, None])
    return jnp.einsum("zutkv,zk->ztv", values, weights), jnp.einsum("zutk,zk->zt", reports, weights)


class MeasuredSites(NamedTuple):
    """A site is a whole zone, a unit of a zone, or a place that lies in no zone and has its own id as `zones`."""

    zones: list[str]
    units: list[str]  # "" for a site that has only the one id
    coordinates: Any  # (sites, 2), or None unless all are known

    @classmethod
    def of(cls, rows: Rows, zones: list[str], coordinates: np.ndarray | None) -> "MeasuredSites":
        """A site that has no coordinates of its own takes those of its zone."""
        ids = pd.DataFrame(_ids(rows)).assign(**{x: rows.roles.get(x, np.nan) for x in ("lat", "lon")})
        own = ids.groupby(["zone", "unit"]).median().reset_index()
        if coordinates is not None:
            own = own.fillna(pd.DataFrame(coordinates, zones, ["lat", "lon"]).reindex(own["zone"]).set_axis(own.index))
        is_placed = coordinates is not None and own[["lat", "lon"]].notna().all(axis=None)
        return cls(own["zone"].tolist(), own["unit"].tolist(), own[["lat", "lon"]].to_numpy() if is_placed else None)

    @property
    def names(self) -> list[str]:
        """Give each site's id. Where zones number their units alike, it begins with the zone's."""
        names = [unit or zone for zone, unit in zip(self.zones, self.units, strict=True)]
        return names if len(set(names)) == len(names) else list(map("{}/{}".format, self.zones, self.units))

    def numbers(self, zone: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Find the sites that have these ids, or −1. A unit's id alone may name a site too."""
        unit = np.where(unit == zone, "", unit)
        sites = pd.MultiIndex.from_arrays([self.zones, self.units])
        found = sites.get_indexer(pd.MultiIndex.from_arrays([zone, unit]))
        if any(self.units):
            return np.where((found < 0) & (unit == ""), pd.Index(self.names).get_indexer(zone), found)
        return np.where(found < 0, pd.Index(self.zones).get_indexer(unit), found)

    def of_rows(self, rows: Rows) -> np.ndarray:
        return self.numbers(**_ids(rows))

    def table(self, rows: Rows, periods: list[str]) -> PlaceTable:
        period = rows.period.positions_in(periods)
        site = np.where(period < 0, -1, self.of_rows(rows))
        return place_table(site, period, rows.roles["outcome"][:, None], (len(self.zones), len(periods)))


def _ids(rows: Rows) -> dict[str, np.ndarray]:
    zone = rows.zone.per_row()
    unit = rows.unit.per_row() if rows.unit else zone
    return {"zone": zone, "unit": np.where(unit == zone, "", unit)}


def in_measured_periods(rows: Rows, measured: Rows, notes: list[str]) -> Rows:
    """Leave out the outcomes of periods with no measurement. No cover could pay in those, so it would seem cheap."""
    is_measured = rows.period.positions_in(measured.period.names) >= 0
    if not is_measured.any():
        raise measured.origin.error(
            f"it has none of the periods of {rows.origin.name}, such as {listing(rows.period.names)}. Name the periods "
            "alike in both."
        )
    if not is_measured.all():
        periods = rows.period.take(~is_measured).names
        notes.append(
            f"{measured.origin.name}: nothing is measured in {count(len(periods), 'period')}, {listing(periods)}. "
            "Their outcomes are left out."
        )
    return rows.take(is_measured)


def thresholds(yields: PlaceTable, trend: Trend, **periods: np.ndarray) -> np.ndarray:
    """Give the (sites, periods) trend of the periods that have weight. It is 0 for a site with too few of those."""
    reports = yields[..., 0] > 0
    fitted = trend_and_loss(yields[..., 1], reports, trend=trend, **periods)[0].host[:, 0]
    return fitted * (np.sum(reports * periods["period_weight"] > 0, axis=-1) >= PERIODS_FOR_A_LEVEL)


def shortfalls(measured: PlaceTable, levels: np.ndarray | None) -> PlaceTable:
    """Turn yields into the shares by which they fall short of those `levels`. With none, the table holds losses."""
    reports, values = np.moveaxis(measured, -1, 0)
    if levels is not None:
        reports, values = reports * (levels[:, None] > 0), 1 - ratio(values, levels[:, None])
    return np.stack([reports, reports * values.clip(0)], axis=-1)
