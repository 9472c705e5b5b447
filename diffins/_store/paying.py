"""Payouts for new periods, from the stored preprocessing and contracts alone."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common.errors import InputError, count, listing
from .._data.dated.join import dated_rows_to_pay
from .._data.neighbours import with_lags
from .._data.table import Rows, Source, loosely, read_features
from .._data.table.request import Places
from .._data.weather import Weather
from .codec import layout_of
from .run import StoredRun
from .screening import screen

UNPAID = "unpaid_because"
# These describe one file, so the training table's values say nothing about a later one.
_ABOUT_THE_FILE = {"encoding": None, "decimal": None, "day_first": None, "sheet": None, "where": ()}


def pay(
    run: StoredRun, table: Source, changes: dict, skip_unknown: bool, accept_extremes: bool, notes: list[str]
) -> pd.DataFrame:
    """`changes` are to the run's `data` settings."""
    data, labels = run.settings.data, run.labels
    reading = data.replace(**_ABOUT_THE_FILE | changes)
    if reading.features != data.features:
        raise InputError("data.features is fixed by the run. Rename the table's columns to match it.")
    design, names = run.design, labels["feature_names"]
    coordinates = run.weights.get("coordinates")
    if layout := layout_of(labels):
        if layout.is_from_grid and reading.polygons != data.polygons:
            raise InputError("data.polygons is fixed by the run, which keeps its own copy of any. Leave it out.")
        rows, reasons, days = dated_rows_to_pay(table, layout, labels["sites"], coordinates, reading, notes)
    else:
        own = names[: len(names) // 2] if data.neighbours else names
        rows = read_features(table, reading, own, Places(labels["sites"], coordinates), notes)
        reasons = np.full(len(rows.zone.codes), "", object)
    rows = _spelt_as_in_format_1(rows, labels["sites"])
    site, season = rows.zone.positions_in(labels["sites"]), _seasons(rows, labels.get("seasons", []))
    _check_zones(rows, site, labels["sites"], skip_unknown, notes)

    reasons[site < 0] = "the run has no contract for this zone"
    rows = _screened(run, rows, site, season, accept_extremes, reasons, notes)
    if data.neighbours:
        rows, present = with_lags(rows, site, run.weights["coordinates"], data.neighbours)
        if (partial := (present > 0) & (present < 1 - 1e-9)).any():
            notes.append(
                f"{rows.origin.name}: some neighbours are absent for {rows.places(partial)}; the rest stand in."
            )
    holes = np.isnan(rows.features) & (reasons == "")[:, None]
    if (lacking := holes.any(axis=1)).any():
        absent = listing(np.array(rows.feature_names)[holes.any(axis=0)])
        notes.append(f"{rows.origin.name}: no payout is given for {rows.places(lacking)} lacking {absent}.")
        reasons[lacking] = [f"it lacks {rows.feature_names[first]!r}" for first in holes[lacking].argmax(axis=1)]

    usable, result = reasons == "", np.full((2, len(site)), np.nan)
    if usable.any():
        dated = () if rows.series is None else (rows.series, days)
        weather = Weather.of_rows(*(values[usable] for values in (rows.features, site, season, *dated)))
        result[:, usable] = [cells.host.ravel() for cells in design.apply(weather)]

    columns = {"zone": rows.zone.per_row(), "period": rows.period.per_row()}
    columns |= {"predicted_loss": result[0], "payout": result[1]}
    if labels["sites"] != labels["zones"]:
        zone = np.array(labels["zones"], dtype=object)[design.zone_of_site[site]]
        columns |= {"zone": np.where(site < 0, "", zone), "location": columns["zone"]}
    columns |= {"unit": rows.unit.per_row()} if rows.unit else {}
    return pd.DataFrame(columns | ({} if usable.all() else {UNPAID: reasons}))


def _spelt_as_in_format_1(rows: Rows, sites: list[str]) -> Rows:
    """The first release did not decode ids that were held as bytes, so its runs may know a zone as b'Alder'."""
    known = set(sites)
    names = [
        name if name in known or str(name.encode()) not in known else str(name.encode()) for name in rows.zone.names
    ]
    return replace(rows, zone=replace(rows.zone, names=names))


def _seasons(rows: Rows, known: list[str]) -> np.ndarray:
    if not known:
        return np.zeros(len(rows.period.codes), int)
    season = pd.Index(known).get_indexer(rows.seasons)[rows.period.codes]
    if (season < 0).any():
        row = int(np.argmax(season < 0))
        raise rows.origin.error(
            f"{rows.describe(row)} is in none of the run's seasons, which are {listing(known, 12)}. Each has its own "
            "normal weather, so name the period as the training table did.",
            row,
        )
    return season


def _screened(
    run: StoredRun,
    rows: Rows,
    site: np.ndarray,
    season: np.ndarray,
    accept_extremes: bool,
    reasons: np.ndarray,
    notes: list[str],
) -> Rows:
    """The rows with a gap in place of each value that cannot be paid on, so that it reaches no neighbour either."""
    refused, unusual = screen(rows, site, season, run.summaries)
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
