"""A season's measurements, as the shortfalls that `predictor=area` pays on."""

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import count, listing
from .._data.neighbours import PlaceTable, shortfalls
from .._data.panel import Panel
from .._reading.table import Rows
from .._reading.table.periods import years_of
from .._reading.table.table import Labels, Table

# Of the sites' thresholds. No harvest is that good, and one that is that poor everywhere leaves some site with nothing.
_MOST, _LEAST = 3.0, 0.01
_VERY_POOR = 0.2
_FEWEST_SITES = 3  # to tell a unit from a single site's luck


def rows_for_all_zones(measured: Rows, panel: Panel) -> Rows:
    """List each zone in each measured period. A unit that is measured gets a row too, as it is paid on the others."""
    ids = pd.DataFrame({"zone": panel.sites, "unit": ""})
    if panel.units:
        zone, slot = np.nonzero((panel.place >= 0) & panel.tally.has_rows)
        own = {
            "zone": np.array(panel.sites)[panel.site[zone, slot]],
            "unit": np.array(panel.units)[panel.unit[zone, slot]],
        }
        ids = pd.concat([ids, pd.DataFrame(own)])
    cells = ids.merge(pd.DataFrame({"period": range(len(measured.period.names))}), how="cross")
    zones, units = (Labels(codes, list(names)) for codes, names in map(pd.factorize, (cells["zone"], cells["unit"])))
    origin = Table(measured.origin.name, [], [], np.full(len(cells), -1))
    period, features = Labels(cells["period"].to_numpy(), measured.period.names), np.zeros((len(cells), 0))
    return Rows(origin, zones, period, measured.times, measured.seasons, units if panel.units else None, [], features)


def shortfalls_in(
    rows: Rows, season: np.ndarray, measured: Rows, panel: Panel, accept_extremes: bool, notes: list[str]
) -> PlaceTable:
    """Give the table for the periods of the `rows`, whose `season` is given by period."""
    sites, name = panel.measured_sites, measured.origin.name
    if (is_new := sites.of_rows(measured) < 0).all():
        raise measured.origin.error(f"it has none of the run's sites, such as {listing(sites.names)}. See sites.csv.")
    if is_new.any():
        notes.append(f"{name}: {measured.places(is_new)} are of no site that the run knows, and are not read.")
    table = sites.table(measured, rows.period.names)
    if panel.yields is None:
        return shortfalls(table, None)
    levels = panel.thresholds_in(_times(rows, season, panel), season)
    for number, period in enumerate(rows.period.names):
        reports = table[:, 0, number, 0] * levels[:, number] > 0
        shares = ratio(table[:, 0, number, 1], levels[:, number])[reports]
        if len(shares) < _FEWEST_SITES:
            continue
        found = f"in {period!r} the usual site has {np.median(shares):.3g} times its threshold yield"
        if not accept_extremes and (np.median(shares) > _MOST or 0 < shares.min() <= shares.max() < _LEAST):
            remedy = "Give the yields in the unit of training, or if they are right, add accept_extremes=true."
            raise measured.origin.error(f"{found}, as if in another unit. {remedy}")
        if 0 < np.median(shares) < _VERY_POOR:
            notes.append(f"{name}: {found}. That is paid as it stands, so check the unit.")
    return shortfalls(table, levels)


def _times(rows: Rows, season: np.ndarray, panel: Panel) -> np.ndarray:
    """Place the periods in time as training did. A table of one season alone cannot tell its place in the year."""
    names, known = rows.period.names, pd.Index(panel.periods).get_indexer(rows.period.names)
    is_numbered = pd.to_numeric(pd.Series(names), errors="coerce").notna().to_numpy()
    if (untimed := (known < 0) & ~is_numbered & (years_of(names)[0] <= 0)).any():
        raise rows.origin.error(f"the period {names[untimed.argmax()]!r} has no year, which a threshold needs. Add it.")
    in_year = pd.Series(panel.times % 1).groupby(panel.season).last().to_numpy()[season]
    return np.where(known < 0, np.floor(rows.times) + in_year, panel.times[known])


def check_missing_sites(
    rows: Rows, table: PlaceTable, panel: Panel, context: dict, reasons: np.ndarray, notes: list[str]
) -> None:
    """Give a reason to each row that has none of its sites, and tell of those that lack some."""
    site, itself = rows.zone.positions_in(panel.sites), panel.measured_sites.of_rows(rows)
    places = context["neighbours"][site]
    is_read = (context["neighbour_weights"][site] > 0) & (places != itself[:, None]) & (reasons == "")[:, None]
    is_missing = is_read & (table[places, 0, rows.period.codes[:, None], 0] == 0)
    if is_missing.any():
        names = np.array(panel.measured_sites.names)[np.unique(places[is_missing])]
        notes.append(
            f"{rows.origin.name}: in some period, no measurement comes from {count(len(names), 'site')}, "
            f"{listing(names)}. The other sites share the weight on {rows.places(is_missing.any(axis=1))}, and a row "
            "that has no other is not paid."
        )
    reasons[is_read.any(axis=1) & (is_missing == is_read).all(axis=1)] = "none of its sites was measured"
