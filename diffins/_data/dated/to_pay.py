"""Dated weather alone, as rows to be paid."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._reading.dated.doubts import DoubtfulReading
from ..._reading.dated.records import Records
from ..._reading.dated.stations import station_weights
from ..._reading.table import Rows
from ..._reading.table.labels import Labels
from ..._reading.table.request import Places
from ..._reading.table.table import Table
from ..._settings import Compute, Data
from .seasons import UNFINISHED, Seasons


@dataclass(frozen=True)
class NewWeather:
    records: Records
    data: Data
    sites: Places
    stated: np.ndarray  # by site, as in `Seasons`
    accept_unfinished: bool

    def rows(self, notes: list[str]) -> tuple[Rows, np.ndarray]:
        """A row for each zone and season of the table, and each one's reason for going unpaid."""
        records, layout = self.records, self.records.layout
        zones, years = list(layout.own_seasons or layout.stations or records.places), records.years
        is_reported = np.zeros((len(zones), *records.values.shape[2:]), bool)
        for name, values in zip(layout.measured, records.values, strict=True):
            flags = np.float32(~np.isnan(values)).reshape(len(values), -1)
            is_reported |= (station_weights(zones, records, name) @ flags > 0).reshape(is_reported.shape)
        present = records.has_any(is_reported, zones, years)
        has_begun = records.has_any(np.asarray(is_reported.any(axis=0))[None], zones, years)
        zone, period = np.nonzero(present.any(axis=1, keepdims=True) & has_begun)
        origin = Table(records.name, [], [], np.full(len(zone), -1))  # such a row is made of many in the file
        if not present.any():
            raise origin.error(
                "it has no value from any station that the run uses. They are in the run's stations.csv."
                if layout.stations
                else f"it has no value in any zone's season. Check its dates, and its ids against {zones[0]!r}."
            )

        everything = np.ones(len(zone), bool)
        ids = Labels(zone, zones).take(everything), Labels(period, list(map(str, years))).take(everything)
        years = np.array(ids[1].names, float)
        rows, reasons = self.with_series(Rows(origin, *ids, years, [""] * len(years), None), notes)
        for reason in dict.fromkeys(reasons[reasons != ""]):
            remedy = " If its last days will never come, add accept_unfinished=true." * (reason == UNFINISHED)
            notes.append(
                f"{records.name}: no payout is given for {rows.places(reasons == reason)}, as {reason}.{remedy}"
            )
        return rows, reasons

    def seasons_of(self, rows: Rows) -> Seasons:
        zones, years = rows.zone.names, np.unique(rows.times.astype(int))
        site = pd.Index(self.sites.names).get_indexer(zones)
        latitude = np.zeros(len(zones)) if self.sites.coordinates is None else self.sites.coordinates[site, 0]
        return Seasons(self.records, zones, latitude, years, np.float64, Compute(), stated=self.stated[site])

    def with_series(self, rows: Rows, notes: list[str]) -> tuple[Rows, np.ndarray]:
        years, seasons = rows.times.astype(int), self.seasons_of(rows)
        rows, reasons = seasons.summarised(rows, years, self.data.max_missing, notes, self.accept_unfinished)
        return replace(rows, series=seasons.series_of(rows, years)), reasons

    def without(self, readings: list[DoubtfulReading]) -> "NewWeather":
        values = self.records.values.copy()
        values[*np.transpose(readings)] = np.nan
        return replace(self, records=replace(self.records, values=values))
