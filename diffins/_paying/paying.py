"""Payouts for new periods, from the stored preprocessing and contracts alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import InputError, count, listing
from .._data.dated.seasons import NewWeather
from .._data.neighbours import Others, PlaceTable, table_of_features, with_lags
from .._data.weather import Weather
from .._model import Index
from .._model.index import BentAnomalies
from .._model.sheet.sheet import Sheet
from .._reading.dated.records import places_of, read_records
from .._reading.dated.stations import stand_ins
from .._reading.quantities import role_of
from .._reading.table import Rows, Source, loosely, read_features
from .._reading.table.history import read_measured
from .._reading.table.request import Places
from .._runtime import ZoneArray
from .._settings import Data
from .._store.codec import quantities_of
from .._store.run import StoredRun
from .._store.tables import cover_column
from .holding import climate_of, doubts_about, gaps_in, steps_read
from .measured import check_missing_sites, rows_for_all_zones, shortfalls_in
from .screening import screen


def cover_columns(index: Index, weather: Weather, payouts: np.ndarray) -> dict[str, np.ndarray]:
    """A share is in proportion to how far the predicted loss would fall if that cover were 0.

    Where the index also has monthly summaries, their share is by how far it would fall if they were normal.
    """
    if not (index.covers and index.covers.kept) or index.transform.reads_series:  # networks read past the covers
        return {}
    if isinstance(index.covers, Sheet):
        return _of_sheet(index.covers, weather)
    features, plain = index.covers.features(weather).host, replace(index, covers=None)
    summaries = features.shape[-1] - index.covers.slots

    def predicted(columns: int | slice, value: float | np.ndarray) -> np.ndarray:
        changed = features.copy()
        changed[:, 0, 0, columns] = value
        return plain.predict(replace(weather, features=ZoneArray(changed))).host.ravel()

    names = [cover_column(number, cover.name) for number, cover in enumerate(index.covers.kept)]
    without = {name: predicted(summaries + number, 0.0) for number, name in enumerate(names)}
    if summaries:
        anomalies = index.transform.anomalies if isinstance(index.transform, BentAnomalies) else index.transform
        without["other_weather"] = predicted(slice(summaries), anomalies.centre[weather.site[:, 0], 0, :summaries])
    whole = predicted(slice(0), 0.0)
    rises = {name: np.maximum(whole - lower, 0.0) * (payouts > 0) for name, lower in without.items()}
    total = sum(rises.values())

    columns = {}
    for number, (name, rise) in enumerate(rises.items()):
        if name in names:
            columns[name] = features[:, 0, 0, summaries + number]
        columns[f"{name}_share"] = ratio(rise, total)
    return columns


def _of_sheet(sheet: Sheet, weather: Weather) -> dict[str, np.ndarray]:
    values, paid = sheet.values(weather).host[:, 0, 0], sheet.features(weather).host[:, 0, 0]
    columns: dict[str, np.ndarray] = {}
    for number, cover in enumerate(sheet.kept):
        name, share = cover_column(number, cover.name), ratio(paid[:, number], paid.sum(axis=1))
        columns |= {name: values[:, number], f"{name}_pays": paid[:, number], f"{name}_share": share}
    return columns


UNPAID, STOOD_IN = "unpaid_because", "stood_in"
# These describe one file, so the training table's values say nothing about a later one.
_ABOUT_THE_FILE = {"encoding": None, "decimal": None, "day_first": None, "sheet": None, "where": (), "measured": None}
_IN_OTHER_UNITS = "Check the units; if the values are right, add accept_extremes=true"
_HOLDS = {  # by the switch that lifts each
    "accept_extremes": (doubts_about, "Correct each reading or empty its cell; if it is right"),
    "accept_gaps": (gaps_in, "Add the readings; if they will never come"),
}


class Switches(NamedTuple):
    skip_unknown: bool
    accept_extremes: bool
    accept_unfinished: bool
    explain: bool | None  # None leaves the columns as they were when the run was written
    accept_gaps: bool = False


def pay(run: StoredRun, table: Source, changes: dict, switches: Switches, notes: list[str]) -> pd.DataFrame:
    """`changes` are to the run's `data` settings."""
    data, names = reading_of(run, changes), run.labels["feature_names"]
    measured = _measurements(run, table, data, notes) if run.settings.reads_measurements else None
    if run.layout:
        dated = dated_weather(run, table, changes, switches.accept_unfinished, notes)
        rows, reasons = dated.rows(notes)
        return Settlement(run, rows, dated, switches, notes).payouts(reasons, measured)
    if measured and not names:
        rows = rows_for_all_zones(measured, run.outcomes)
    else:
        without_lags = names[: len(names) // 2] if run.settings.data.neighbours else names
        rows = read_features(table, data, without_lags, _sites(run), notes)
    return Settlement(run, rows, None, switches, notes).payouts(measured=measured)


def _measurements(run: StoredRun, table: Source, data: Data, notes: list[str]) -> Rows:
    if data.measured is None and run.layout:
        raise InputError("This run pays on measured sites too. Give the season's measurements as data.measured=FILE.")
    return read_measured(table if data.measured is None else data.measured, data, run.settings.contract.cap, notes)


def reading_of(run: StoredRun, changes: dict) -> Data:
    reading = run.settings.data.replace(**_ABOUT_THE_FILE | changes)
    if reading.features != run.settings.data.features:
        raise InputError("data.features is fixed by the run. Rename the table's columns to match it.")
    if reading.roles != run.settings.data.roles:
        raise InputError("data.roles is fixed by the run. Leave it out.")
    # The run's roles hold, whatever a new file calls its values. Those that a name gives need no setting.
    roles = {name: own.role for name, own in quantities_of(run.labels).items() if own.role != role_of(name)[0]}
    return reading.replace(roles=roles)


def _sites(run: StoredRun) -> Places:
    return Places(run.labels["sites"], run.weights.get("coordinates"))


def dated_weather(
    run: StoredRun, table: Source, changes: dict, accept_unfinished: bool, notes: list[str]
) -> NewWeather:
    reading, layout = reading_of(run, changes), run.layout
    assert layout is not None
    if layout.is_from_grid and reading.polygons != run.settings.data.polygons:
        raise InputError("data.polygons is fixed by the run, which keeps its own copy of any. Leave it out.")
    read, sites = steps_read(run), _sites(run)
    needed = [name for number, name in enumerate(layout.measured) if read[:, number].any()]
    stations = sorted({station for own in (layout.stations or {}).values() for station in own})
    wanted = places_of(sites.names, layout.own_seasons, sites.coordinates, layout.polygons)
    records = read_records(table, wanted, stations, reading.replace(features=needed or layout.measured), notes, layout)
    stated = np.where(read, np.nan, 0.0 if read.all() else climate_of(run).normal)
    return NewWeather(records, reading, sites, stated, accept_unfinished)


class Settlement:
    """Rows on their way to a payout. `reasons` has why each cannot be paid, or "", and every check adds to it."""

    def __init__(
        self, run: StoredRun, rows: Rows, dated: NewWeather | None, switches: Switches, notes: list[str]
    ) -> None:
        self.run, self.dated, self.switches, self.notes, self.sites = run, dated, switches, notes, run.labels["sites"]
        self.rows = _spelt_as_in_format_1(rows, self.sites)
        self.site, self.seasons = self.rows.zone.positions_in(self.sites), _seasons(rows, run.labels.get("seasons", []))
        self.reasons = np.full(len(self.site), "", object)
        self.others: PlaceTable | None = None

    def payouts(self, reasons: np.ndarray | str = "", measured: Rows | None = None) -> pd.DataFrame:
        """`reasons` are those that reading the weather has already given."""
        self.reasons[:] = reasons
        run, season = self.run, self.seasons[self.rows.period.codes]
        self._check_zones()
        self._screen(season)
        if neighbours := run.settings.data.neighbours:
            self._add_neighbours(neighbours)
        self._check_for_holes()
        rows, reasons = self.rows, self.reasons
        if measured:
            accepts = self.switches.accept_extremes
            self.others = shortfalls_in(rows, self.seasons, measured, run.outcomes, accepts, self.notes)
            check_missing_sites(rows, self.others, run.outcomes, run.design.index.context, reasons, self.notes)

        usable, result, basis = reasons == "", np.full((2, len(season)), np.nan), pd.DataFrame()
        if usable.any():
            weather = self._weather_of(rows.take(usable), season[usable])
            result[:, usable] = [cells.host.ravel() for cells in run.design.apply(weather)]
            if self.dated:
                basis = self._explained(self.dated, usable, weather, result[1, usable])
                self._hold(self.dated, result)

        columns = {"zone": rows.zone.per_row(), "period": rows.period.per_row()}
        columns |= {"predicted_loss": result[0], "payout": result[1]}
        if self.sites != run.labels["zones"]:
            zone = np.array(run.labels["zones"], dtype=object)[run.design.zone_of_site[self.site]]
            columns |= {"zone": np.where(self.site < 0, "", zone), "location": columns["zone"]}
        columns |= {"unit": rows.unit.per_row()} if rows.unit else {}
        payouts = pd.DataFrame(columns | ({UNPAID: reasons} if (reasons != "").any() else {}))
        return payouts if basis.empty else payouts.join(basis).fillna({STOOD_IN: ""})

    def _note(self, words: str) -> None:
        self.notes.append(f"{self.rows.origin.name}: {words}")

    def _check_zones(self) -> None:
        zones, origin = self.rows.zone, self.rows.origin
        if (is_unknown := self.site < 0).any():
            unknown = zones.take(is_unknown).names
            message = f"the run has no contract for {count(len(unknown), 'zone')}: {listing(unknown)}."
            twins = {loosely(name): name for name in self.sites}
            if twin := next(filter(None, map(twins.get, map(loosely, unknown))), None):
                message += f" It does know {twin!r}: ids are text, so leading zeros and capitals count."
            if not self.switches.skip_unknown:
                remedy = "Correct the ids, or add skip_unknown=true to leave those payouts empty."
                raise origin.error(f"{message} {remedy}", int(np.argmax(is_unknown)))
            self._note(f"{message} Their payouts are left empty.")
            self.reasons[is_unknown] = "the run has no contract for this zone"
        present = set(zones.names)
        if absent := [name for name in self.sites if name not in present]:
            lacking = f"{count(len(absent), 'zone')} of the run: {listing(absent)}"
            self.notes.append(f"{origin.name} has no row for {lacking}.")

    def _screen(self, season: np.ndarray) -> None:
        """Put a gap in place of each value that cannot be paid on, so that it reaches no neighbour either."""
        refused, unusual = screen(self.rows, self.site, season, self.run.summaries, self.dated)
        self.rows = replace(self.rows, features=self.rows.features.copy())
        for finding in refused:
            if self.switches.accept_extremes and not finding.certain:
                unusual.append(finding)
                continue
            self.rows.features[finding.rows, finding.feature], self.reasons[finding.rows] = np.nan, finding.reason
            remedy = "Correct it" if finding.certain else _IN_OTHER_UNITS
            self._note(f"no payout is given for {self.rows.places(finding.rows)}, as {finding.reason}. {remedy}.")
        for finding in unusual:
            places = self.rows.places(finding.rows)
            self._note(f"{finding.reason} on {places}. It is paid as it stands, so check the value and its units.")

    def _add_neighbours(self, neighbours: int) -> None:
        self.rows, present = with_lags(self.rows, self.site, self.run.weights["coordinates"], neighbours)
        if (partly := (present > 0) & (present < 1 - 1e-9)).any():
            self._note(f"some neighbours are absent for {self.rows.places(partly)}; the rest stand in.")
        self.others = table_of_features(self.rows, self.site, len(self.sites))

    def _check_for_holes(self) -> None:
        holes, names = np.isnan(self.rows.features) & (self.reasons == "")[:, None], self.rows.feature_names
        if (lacking := holes.any(axis=1)).any():
            absent = listing(np.array(names)[holes.any(axis=0)])
            self._note(f"no payout is given for {self.rows.places(lacking)} lacking {absent}.")
            self.reasons[lacking] = [f"it lacks {names[first]!r}" for first in holes[lacking].argmax(axis=1)]

    def _weather_of(self, rows: Rows, season: np.ndarray) -> Weather:
        weather = Weather.of_rows(rows.features, rows.zone.positions_in(self.sites), season)
        if self.others is not None:
            measured, period = self.run.outcomes.measured_sites, rows.period.positions_in(self.rows.period.names)
            itself = measured.of_rows(rows) if measured else np.full(len(season), -1)
            weather = replace(weather, others=Others.of_rows(self.others, itself, period))
        if self.run.layout is None or rows.series is None:
            return weather
        return weather.with_series(rows.series, rows.times[rows.period.codes], self.run.layout, self.sites)

    def _explained(self, dated: NewWeather, usable: np.ndarray, weather: Weather, payouts: np.ndarray) -> pd.DataFrame:
        """Tell of the stations that stood in, and give the columns that explain the payouts if those are wanted."""
        is_wanted = self.run.format_version > 2 if self.switches.explain is None else self.switches.explain
        rows, is_read = self.rows.take(usable), np.isnan(dated.stated).any(axis=(0, 2))
        words, shares = stand_ins(rows, rows.times.astype(int), dated.records, is_read)
        if dated.records.layout.stations and (words != "").any():
            worst, most = int(np.argmax(shares + (words != ""))), dated.data.max_missing
            self._note(
                f"others stood in for some station on {count(int(np.sum(words != '')), 'row')}. The nearest station "
                f"lacks over {most:.0%} of the season on {np.sum(shares > most):,} of them. The most is at "
                f"{rows.describe(worst)}, {words[worst]}. "
                + (f"The column {STOOD_IN} has all." if is_wanted else "To see all, add explain=true.")
            )
        if not is_wanted:
            return pd.DataFrame()
        columns = {STOOD_IN: words} | cover_columns(self.run.design.index, weather, payouts)
        if self.run.settings.reads_measurements:  # the weather only scales what the sites' shortfall pays
            columns = {name: values for name, values in columns.items() if not name.endswith("_share")}
        return pd.DataFrame(columns, np.flatnonzero(usable))

    def _hold(self, dated: NewWeather, result: np.ndarray) -> None:
        """Empty the `result` of each row that a doubtful reading or a gap changes, and give it its reason."""

        def payouts_of(some: Rows) -> np.ndarray:
            return self.run.design.apply(self._weather_of(some, 0 * some.zone.codes))[1].host.ravel()

        for switch, (check, remedy) in _HOLDS.items():
            faults = check(self.run, dated, self.rows, result[1], payouts_of)
            if not (is_held := faults != "").any():
                continue
            found = f"{self.rows.places(is_held)}, where {faults[is_held][0]}"
            if getattr(self.switches, switch):
                self._note(f"the readings are paid on as they stand for {found}.")
            else:
                result[:, is_held], self.reasons[is_held] = np.nan, faults[is_held]
                self._note(f"the payout is held for {found}. {remedy}, add {switch}=true.")


def _spelt_as_in_format_1(rows: Rows, sites: list[str]) -> Rows:
    """The first release did not decode ids that were held as bytes, so its runs may know a zone as b'Alder'."""
    known = set(sites)
    names = [
        name if name in known or str(name.encode()) not in known else str(name.encode()) for name in rows.zone.names
    ]
    return replace(rows, zone=replace(rows.zone, names=names))


def _seasons(rows: Rows, known: list[str]) -> np.ndarray:
    """Give each period's place among the year's seasons."""
    if not known:
        return np.zeros(len(rows.period.names), int)
    season = pd.Index(known).get_indexer(rows.seasons)
    if (season < 0).any():
        row = int(np.argmax(season[rows.period.codes] < 0))
        raise rows.origin.error(
            f"{rows.describe(row)} is in none of the run's seasons, which are {listing(known, 12)}. Each has its own "
            "normal weather, so name the period as the training table did.",
            row,
        )
    return season
