"""Payouts for new periods, from the stored preprocessing and contracts alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
from .screening import Finding, screen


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
        return settled(run, *dated.rows(notes), dated, switches, notes, measured)
    if measured and not names:
        rows = rows_for_all_zones(measured, run.outcomes)
    else:
        rows = read_features(
            table, data, names[: len(names) // 2] if run.settings.data.neighbours else names, _sites(run), notes
        )
    return settled(run, rows, np.full(len(rows.zone.codes), "", object), None, switches, notes, measured)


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


def settled(
    run: StoredRun,
    rows: Rows,
    reasons: np.ndarray,
    dated: NewWeather | None,
    switches: Switches,
    notes: list[str],
    measured: Rows | None = None,
) -> pd.DataFrame:
    """`reasons` has why each row cannot be paid, or ""."""
    data, labels, design = run.settings.data, run.labels, run.design
    rows = _spelt_as_in_format_1(rows, labels["sites"])
    site, seasons = rows.zone.positions_in(labels["sites"]), _seasons(rows, labels.get("seasons", []))
    season = seasons[rows.period.codes]
    _check_zones(rows, site, labels["sites"], switches.skip_unknown, notes)
    reasons[site < 0] = "the run has no contract for this zone"

    refused, unusual = screen(rows, site, season, run.summaries, is_one_column=bool(dated and dated.records.files == 1))
    if dated:  # a month that no payout reads cannot block one
        layout, read = dated.records.layout, np.isnan(dated.stated)
        is_read = [
            name not in layout.measured or read[:, layout.measured.index(name), first : last + 1].any()
            for name, first, last in layout.summaries.values()
        ]
        refused, unusual = ([each for each in kind if is_read[each.feature]] for kind in (refused, unusual))
    rows = _screened(rows, refused, unusual, switches.accept_extremes, reasons, notes)
    if data.neighbours:
        rows, present = with_lags(rows, site, run.weights["coordinates"], data.neighbours)
        if (partly := (present > 0) & (present < 1 - 1e-9)).any():
            notes.append(
                f"{rows.origin.name}: some neighbours are absent for {rows.places(partly)}; the rest stand in."
            )
    holes = np.isnan(rows.features) & (reasons == "")[:, None]
    if (lacking := holes.any(axis=1)).any():
        absent = listing(np.array(rows.feature_names)[holes.any(axis=0)])
        notes.append(f"{rows.origin.name}: no payout is given for {rows.places(lacking)} lacking {absent}.")
        reasons[lacking] = [f"it lacks {rows.feature_names[first]!r}" for first in holes[lacking].argmax(axis=1)]

    others = table_of_features(rows, site, len(labels["sites"])) if data.neighbours else None
    if measured:
        others = shortfalls_in(rows, seasons, measured, run.outcomes, switches.accept_extremes, notes)
        check_missing_sites(rows, others, run.outcomes, design.index.context, reasons, notes)
    weather_of = partial(_weather_of, run, rows.period.names, others)

    usable, result, basis = reasons == "", np.full((2, len(site)), np.nan), pd.DataFrame()
    if usable.any():
        weather = weather_of(rows.take(usable), season[usable])
        result[:, usable] = [cells.host.ravel() for cells in design.apply(weather)]
    if dated and usable.any():
        is_explained = run.format_version > 2 if switches.explain is None else switches.explain
        stood_in = _stand_ins(dated, rows.take(usable), is_explained, notes)
        if is_explained:
            columns = {STOOD_IN: stood_in} | cover_columns(design.index, weather, result[1, usable])
            basis = pd.DataFrame(columns, np.flatnonzero(usable))
            if run.settings.reads_measurements:  # the weather only scales what the sites' shortfall pays
                basis = basis.loc[:, ~basis.columns.str.endswith("_share")]
        _hold(run, dated, rows, weather_of, result, switches, reasons, notes)

    columns = {"zone": rows.zone.per_row(), "period": rows.period.per_row()}
    columns |= {"predicted_loss": result[0], "payout": result[1]}
    if labels["sites"] != labels["zones"]:
        zone = np.array(labels["zones"], dtype=object)[design.zone_of_site[site]]
        columns |= {"zone": np.where(site < 0, "", zone), "location": columns["zone"]}
    columns |= {"unit": rows.unit.per_row()} if rows.unit else {}
    payouts = pd.DataFrame(columns | ({UNPAID: reasons} if (reasons != "").any() else {}))
    return payouts if basis.empty else payouts.join(basis).fillna({STOOD_IN: ""})


def _weather_of(
    run: StoredRun, periods: list[str], others: PlaceTable | None, rows: Rows, season: np.ndarray
) -> Weather:
    sites, layout = run.labels["sites"], run.layout
    weather = Weather.of_rows(rows.features, rows.zone.positions_in(sites), season)
    if others is not None:
        measured = run.outcomes.measured_sites
        itself = measured.of_rows(rows) if measured else np.full(len(season), -1)
        weather = replace(weather, others=Others.of_rows(others, itself, rows.period.positions_in(periods)))
    if layout is None or rows.series is None:
        return weather
    return weather.with_series(rows.series, rows.times[rows.period.codes], layout, sites)


def _stand_ins(dated: NewWeather, rows: Rows, is_explained: bool, notes: list[str]) -> np.ndarray:
    words, shares = stand_ins(rows, rows.times.astype(int), dated.records, np.isnan(dated.stated).any(axis=(0, 2)))
    if dated.records.layout.stations and (words != "").any():
        worst, most = int(np.argmax(shares + (words != ""))), dated.data.max_missing
        notes.append(
            f"{rows.origin.name}: others stood in for some station on {count(int(np.sum(words != '')), 'row')}. The "
            f"nearest station lacks over {most:.0%} of the season on {np.sum(shares > most):,} of them. The most is at "
            f"{rows.describe(worst)}, {words[worst]}. "
            + (f"The column {STOOD_IN} has all." if is_explained else "To see all, add explain=true.")
        )
    return words


def _hold(
    run: StoredRun,
    dated: NewWeather,
    rows: Rows,
    weather_of: Callable[[Rows, np.ndarray], Weather],
    result: np.ndarray,
    switches: Switches,
    reasons: np.ndarray,
    notes: list[str],
) -> None:
    """Empties the `result` of each row that a doubtful reading or a gap changes, and gives it its reason."""

    def payouts_of(some: Rows) -> np.ndarray:
        return run.design.apply(weather_of(some, 0 * some.zone.codes))[1].host.ravel()

    checks = {
        "accept_extremes": (doubts_about, "Correct each reading or empty its cell; if it is right"),
        "accept_gaps": (gaps_in, "Add the readings; if they will never come"),
    }
    for switch, (check, remedy) in checks.items():
        faults = check(run, dated, rows, result[1], payouts_of)
        if not (is_held := faults != "").any():
            continue
        found = f"{rows.places(is_held)}, where {faults[is_held][0]}"
        if getattr(switches, switch):
            notes.append(f"{rows.origin.name}: the readings are paid on as they stand for {found}.")
        else:
            result[:, is_held], reasons[is_held] = np.nan, faults[is_held]
            notes.append(f"{rows.origin.name}: the payout is held for {found}. {remedy}, add {switch}=true.")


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


def _screened(
    rows: Rows,
    refused: list[Finding],
    unusual: list[Finding],
    accept_extremes: bool,
    reasons: np.ndarray,
    notes: list[str],
) -> Rows:
    """The rows with a gap in place of each value that cannot be paid on, so that it reaches no neighbour either."""
    features = rows.features.copy()
    for finding in refused:
        if accept_extremes and not finding.certain:
            unusual.append(finding)
            continue
        features[finding.rows, finding.feature] = np.nan
        reasons[finding.rows] = finding.reason
        remedy = (
            "Correct it" if finding.certain else "Check the units; if the values are right, add accept_extremes=true"
        )
        notes.append(
            f"{rows.origin.name}: no payout is given for {rows.places(finding.rows)}, as {finding.reason}. {remedy}."
        )
    for finding in unusual:
        notes.append(
            f"{rows.origin.name}: {finding.reason} on {rows.places(finding.rows)}. It is paid as it stands, so check "
            "the value and its units."
        )
    return replace(rows, features=features)


def _check_zones(rows: Rows, site: np.ndarray, sites: list[str], skip_unknown: bool, notes: list[str]) -> None:
    if (site < 0).any():
        unknown = [rows.zone.names[code] for code in np.unique(rows.zone.codes[site < 0])]
        message = f"the run has no contract for {count(len(unknown), 'zone')}: {listing(unknown)}."
        twins = {loosely(name): name for name in sites}
        if twin := next(filter(None, map(twins.get, map(loosely, unknown))), None):
            message += f" It does know {twin!r}: ids are text, so leading zeros and capitals count."
        if not skip_unknown:
            remedy = "Correct the ids, or add skip_unknown=true to leave those payouts empty."
            raise rows.origin.error(f"{message} {remedy}", int(np.argmax(site < 0)))
        notes.append(f"{rows.origin.name}: {message} Their payouts are left empty.")
    present = set(rows.zone.names)
    if absent := [name for name in sites if name not in present]:
        notes.append(f"{rows.origin.name} has no row for {count(len(absent), 'zone')} of the run: {listing(absent)}.")
