"""Payouts for new periods, from the stored preprocessing and contracts alone."""

import numpy as np
import pandas as pd

from .._common.errors import InputError, count, listing
from .._data.neighbours import with_lags
from .._data.table import Rows, Source, loosely, read_features
from .run import StoredRun

_FAR_OUTSIDE = 0.5  # of the training range's width, beyond either end
# These describe one file, so the training table's values say nothing about a later one.
_ABOUT_THE_FILE = ("encoding", "decimal", "day_first", "sheet")


def pay(run: StoredRun, table: Source, changes: dict, skip_unknown: bool, notes: list[str]) -> pd.DataFrame:
    """`changes` are to the run's `data` settings."""
    data = run.settings.data
    reading = data.replace(**(dict.fromkeys(_ABOUT_THE_FILE) | changes))
    if reading.features != data.features:
        raise InputError("data.features is fixed by the run. Rename the table's columns to match it.")
    names = run.labels["feature_names"]
    rows = read_features(table, reading, names[: len(names) // 2] if data.neighbours else names, notes)
    if data.neighbours:
        site = rows.zone.positions_in(run.labels["sites"])
        rows, present = with_lags(rows, site, run.weights["coordinates"], data.neighbours)
        if (partial := (present > 0) & (present < 1 - 1e-9)).any():
            notes.append(
                f"{rows.origin.name}: some neighbours are absent for {rows.places(partial)}; the rest stand in."
            )
    return _payouts(run, rows, skip_unknown, notes)


def _payouts(run: StoredRun, rows: Rows, skip_unknown: bool, notes: list[str]) -> pd.DataFrame:
    design, labels, seen_range = run.design, run.labels, run.weights["feature_range"]
    sites = labels["sites"]
    site = rows.zone.positions_in(sites)
    _check_zones(rows, site, sites, skip_unknown, notes)
    holes = np.isnan(rows.features)
    if (lacking := holes.any(axis=1)).any():
        names = listing(np.array(rows.feature_names)[holes.any(axis=0)])
        notes.append(f"{rows.origin.name}: no payout is given for {rows.places(lacking)} lacking {names}.")
    margin = _FAR_OUTSIDE * (seen_range[1] - seen_range[0])
    if (far := (rows.features < seen_range[0] - margin) | (rows.features > seen_range[1] + margin)).any():
        names = listing(np.array(rows.feature_names)[far.any(axis=0)])
        notes.append(
            f"{rows.origin.name}: {names} far outside the training range on {rows.places(far.any(axis=1))}. "
            "Check the units before paying."
        )
    usable = (site >= 0) & ~lacking
    result = np.full((2, len(site)), np.nan)
    if usable.any():
        result[:, usable] = np.array(design.apply(rows.features[usable, None], site[usable]))[..., 0]
    table = {"zone": rows.zone.per_row(), "period": rows.period.per_row()}
    table |= {"predicted_loss": result[0], "payout": result[1]}
    if sites != labels["zones"]:
        zone = np.array(labels["zones"], dtype=object)[design.zone_of_site[site]]
        table |= {"zone": np.where(site < 0, "", zone), "location": table["zone"]}
    return pd.DataFrame(table | ({"unit": rows.unit.per_row()} if rows.unit else {}))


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
