"""Each zone's seasons: which can be used, their summaries, and their series, which stay on the devices."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..._common.arrays import Array
from ..._reading.calendar import is_leap
from ..._reading.dated.doubts import DoubtfulReading
from ..._reading.dated.records import Records
from ..._reading.dated.stations import station_weights
from ..._reading.table import Rows
from ..._reading.table.request import Places
from ..._reading.table.table import Labels, Table
from ..._runtime import ByCell, ZoneArray, ZoneSplit, exactly_over_zones
from ..._runtime.blocks import padded_size
from ..._settings import Compute, Data
from ..panel import digest, padded_periods
from .series import Derivation, zone_seasons

UNFINISHED = "the season is unfinished"
DAYS_OF_A_LAST_GAP = 2  # one variable may stop so many days before the others, and only have a gap
_CELLS_FOR_A_READING = 0.1  # in working memory


@dataclass(frozen=True)
class Seasons:
    """Of every zone in every year."""

    records: Records
    zones: list[str]
    latitude: np.ndarray
    years: np.ndarray  # rising
    dtype: type
    compute: Compute
    on_all_hosts: bool = False
    # (zones, variables, steps): the value that a gap takes on a step that no payout reads, and NaN on the others.
    stated: np.ndarray | None = None

    @cached_property
    def _is_read(self) -> np.ndarray:
        """(zones or 1, variables or 1, steps)."""
        if self.stated is not None:
            return np.isnan(self.stated)
        return (np.arange(self.records.layout.calendar.steps) <= self.records.layout.last_steps(self.zones))[:, None]

    @cached_property
    def fingerprint(self) -> str:
        nearest, weights = self._stations
        arrays = {"values": self.records.values, "years": self.years, "nearest": nearest, "weights": weights}
        return digest((self.zones, self.records.seasons.tolist()), arrays)

    @cached_property
    def _stations(self) -> tuple[np.ndarray, np.ndarray]:
        """(zones, variables, stations): each one's place in the records, and its weight, which is 0 for none."""
        tables = [station_weights(self.zones, self.records, name) for name in self.records.layout.measured]
        most = max(np.diff(table.indptr).max(initial=1) for table in tables)
        shape = len(self.zones), len(tables), -(-most // 2) * 2
        nearest, weights = np.zeros(shape, np.int32), np.zeros(shape)
        for variable, table in enumerate(tables):
            zone = np.repeat(np.arange(len(self.zones)), np.diff(table.indptr))
            at = zone, variable, np.arange(len(zone)) - table.indptr[zone]
            nearest[at], weights[at] = table.indices, table.data
        return nearest, weights

    @cached_property
    def _worked_out(self) -> tuple[ZoneArray, np.ndarray, np.ndarray, np.ndarray]:
        records, (nearest, weights), calendar = self.records, self._stations, self.records.layout.calendar
        count = len(self.years)
        years = np.pad(self.years, (0, padded_periods(len(self.zones), count) - count if count > 2 else 0), "edge")
        season = np.minimum(np.searchsorted(records.seasons, years), len(records.seasons) - 1)
        own, stations, starts = None, None, None
        if (bounds := records.layout.bounds(self.zones)) is not None:
            season, starts = np.arange(len(records.seasons)), records.starts(self.zones, years).astype(np.int32)
        if records.layout.stations is None:  # each zone's readings then go only to its own device
            values = records.values.swapaxes(0, 1)[nearest[:, :1, :1], np.arange(len(records.values))[:, None], season]
            values[weights[:, 0, 0] == 0] = np.nan
            own = ZoneArray(values)
        else:
            places = np.resize(np.arange(len(records.places)), padded_size(len(records.places)))
            stations = [values[places[:, None], season] for values in records.values]
        size = _CELLS_FOR_A_READING * len(years) * records.layout.weather_calendar.steps * len(records.layout.variables)
        return zone_seasons(
            ZoneSplit(len(self.zones), size, self.compute, self.on_all_hosts),
            *(own, nearest, weights, self.latitude, bounds, starts, self.stated),
            years=years.astype(np.int32),
            stations=stations,
            days=1.0 * calendar.days(years),
            derivation=Derivation.of(records.layout),
            dtype=np.dtype(self.dtype),
        )

    def summarised(
        self, rows: Rows, years: np.ndarray, max_missing: float, notes: list[str], accept_unfinished: bool = False
    ) -> tuple[Rows, np.ndarray]:
        """The rows with their features, and for each the reason why it cannot be used, or "".

        `years` is each period's season.
        """
        records, layout, (_, features, missing, unfilled) = self.records, self.records.layout, self._worked_out
        zone, season = self._positions(rows, years)
        exists = layout.days(self.zones, self.years) > 0
        steps = exists.sum(axis=-1)[zone % len(exists), season]
        read = np.broadcast_to(
            1.0 * self._is_read @ exists.mT, (len(self.zones), len(layout.measured), len(self.years))
        )
        reasons = np.full(len(zone), "", object)
        for number, name in enumerate(layout.measured):
            lacks = missing[zone, number, season]
            too_gappy = (lacks > max_missing * steps) | unfilled[zone, number, season]
            reasons[too_gappy] = f"too much of {name!r} is missing (data.max_missing={max_missing:g})"
            reasons[too_gappy & (lacks == read[zone, number, season])] = f"no {name!r} is reported"
        if not accept_unfinished:
            reasons[self.are_unfinished(rows, years)] = UNFINISHED
        reasons[~np.isin(self.years, records.years)[season]] = "the weather has no such season"
        if (filled := missing[zone, :, season].any(axis=1) & (reasons == "")).any():
            notes.append(
                f"{records.name}: missing values take the mean of those around them for {rows.places(filled)}."
            )
        features = np.where((reasons == "")[:, None], features[zone, season], np.nan)
        return replace(rows, feature_names=list(layout.summaries), features=features), reasons

    def _positions(self, rows: Rows, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows.zone.positions_in(self.zones), np.searchsorted(self.years, years)[rows.period.codes]

    def steps_missing(self, rows: Rows, years: np.ndarray) -> np.ndarray:
        """(rows, variables): of those that are read."""
        zone, season = self._positions(rows, years)
        return self._worked_out[2][zone, :, season]

    def are_unfinished(self, rows: Rows, years: np.ndarray) -> np.ndarray:
        """Whether all weather stops before the last step that is read, or one variable well before its own last."""
        records, (nearest, weights), calendar = self.records, self._stations, self.records.layout.weather_calendar
        days = calendar.days(records.seasons)
        if calendar.step == "day" and calendar.last == "12-31":  # Daymet's years have 365 days, leap years too
            days[is_leap(records.seasons), -1] = 0
        is_reported = ~np.isnan(records.values.reshape(*records.values.shape[:2], -1))
        of_place = np.where(is_reported.any(axis=2), days.size - 1 - is_reported[..., ::-1].argmax(axis=2), -1)
        last = np.where(weights > 0, of_place[np.arange(len(of_place))[:, None], nearest], -1).max(axis=2)[:, None]
        start = records.starts(self.zones, self.years)[..., None]
        read = self._is_read[:, None]
        end, elapsed = start + np.max(read * np.arange(read.shape[-1]), axis=-1), days.cumsum()
        beyond = np.maximum(end - (days.size - 1), 0)  # in a year that the weather has not reached

        def days_after(step: np.ndarray) -> np.ndarray:
            to_come = elapsed[end.clip(0, days.size - 1)] + beyond - elapsed[step]
            return to_come * ((start <= step) & (step < end) & (read.sum(axis=-1) > 0))

        is_short = (days_after(last.max(axis=2, keepdims=True)) > 0) | (days_after(last) > DAYS_OF_A_LAST_GAP)
        return np.asarray(is_short[self._positions(rows, years)].any(axis=1))

    def series_of(self, rows: Rows, years: np.ndarray) -> np.ndarray:
        """(rows, variables, steps), on the host."""
        return self._worked_out[0].host[self._positions(rows, years)]

    def panel_series(self, zones: list[str], years: np.ndarray, has_row: np.ndarray) -> ZoneArray:
        """Lay out the series for a panel of those zones and periods.

        `has_row` is of its padded shape, and the series is 0 elsewhere.
        """
        own = self
        if zones != self.zones:  # they lie on other devices now
            position = {name: number for number, name in enumerate(self.zones)}
            own = replace(self, zones=zones, latitude=self.latitude[[position[name] for name in zones]])
        seasons = np.resize(np.searchsorted(self.years, years), has_row.shape[-1])
        return _in_panel(own._worked_out[0], has_row, seasons=seasons)  # noqa: SLF001


@exactly_over_zones
def _in_panel(series: Array, has_row: Array, *, seasons: Array) -> ByCell:
    return ByCell(jnp.where(has_row[..., None, None], series[:, None, seasons], 0))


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
