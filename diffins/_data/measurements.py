"""The sites at which yields or losses are measured, and how their rows become a table of shortfalls."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import count, listing
from .._reading.table import Rows
from .neighbours import PlaceTable, place_table
from .trend import PERIODS_FOR_A_LEVEL, Trend, trend_and_loss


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
