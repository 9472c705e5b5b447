"""The zones that get a term sheet: those with outcomes, those that a given sheet names, and those with only weather."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._common.errors import count, listing
from ..calendar import OwnSeason
from ..table import Rows, loosely
from ..table.table import Labels, Table

PLACE = ["lat", "lon"]


@dataclass(frozen=True)
class NamedZones:
    """What a sheet says of its zones, apart from their terms."""

    table: pd.DataFrame  # by zone: any of lat, lon and exposure
    is_open: bool  # whether its common terms are whole, so that they serve any other zone too
    names: dict[str, str] = field(default_factory=dict)
    stations: dict[str, dict[str, float]] = field(default_factory=dict)  # as in `Layout`, and so are the rest
    ceased: dict[str, list[str]] = field(default_factory=dict)
    station_names: dict[str, str] = field(default_factory=dict)
    are_stations_ordered: bool = False
    polygons: Mapping[str, Any] | None = None
    seasons: dict[str, OwnSeason] = field(default_factory=dict)
    former: dict[str, dict[str, float]] = field(default_factory=dict)
    chosen_by: tuple[str, ...] = ()  # the columns of an earlier run's data.where, whose table may not be given again


def known_zones(rows: Rows | None, named: NamedZones | None, takes_others: bool, notes: list[str]) -> pd.DataFrame:
    """List the zones that are known, by zone: any of lat, lon and exposure.

    A sheet's coordinates are among its terms, so they come first.
    """
    zones = pd.DataFrame(index=pd.Index([], dtype=object))
    if rows:
        zones = pd.DataFrame(index=pd.Index(rows.zone.names, dtype=object))
        if "lat" in rows.roles:
            zones[PLACE] = rows.coordinates()
        if "exposure" in rows.roles:
            zones["exposure"] = pd.Series(rows.roles["exposure"]).groupby(rows.zone.codes).median().to_numpy()
    if named is None:
        return zones
    others, own = zones.index.difference(named.table.index, sort=False), named.table.index.difference(zones.index)
    spelt = set(map(loosely, others))
    if rows and (twins := [name for name in own if loosely(name) in spelt]):
        raise rows.origin.error(
            f"the sheet has the zones {listing(twins)}, which differ from ids here only in leading zeros or typing. "
            "Ids are text: spell them alike."
        )
    if rows and len(others) and not named.is_open:
        if len(others) == len(zones) and not takes_others:
            raise rows.origin.error(
                f"none of its zones is among the sheet's, which are {listing(own)}. Check data.zone."
            )
        fate = "Each starts with the terms of the nearest" if takes_others else "They are left out"
        notes.append(f"The sheet has no terms for {count(len(others), 'zone')}: {listing(others)}. {fate}.")
        zones = zones if takes_others else zones.drop(others)
    both = zones.reindex(zones.index.union(named.table.index, sort=False))
    has_all = both.index.isin(named.table.index).all()
    if "lat" in named.table and ("lat" in both or has_all):
        both[PLACE] = named.table[PLACE].combine_first(both.reindex(columns=PLACE)).loc[both.index]
    if "exposure" in named.table and "exposure" not in both and has_all:
        both["exposure"] = named.table["exposure"]
    if "lat" in both and (unplaced := both["lat"].isna()).any():
        lost = both.index[unplaced]
        notes.append(f"No contract for {count(len(lost), 'zone')} without coordinates: {listing(lost)}.")
        return both[~unplaced]
    return both


def rows_for(zones: pd.DataFrame, rows: Rows | None, name: str, seasons: np.ndarray) -> Rows:
    """The rows that have an outcome, and for each other zone one with none in every period.

    Where no row has an outcome, every zone has a loss of 0 in all the `seasons`.
    """
    has_outcomes = rows is not None and bool(rows.period.names)
    if rows is None or not has_outcomes:
        none, years = np.zeros(0, int), Labels(np.zeros(0, int), list(map(str, seasons)))
        origin = Table(rows.origin.name if rows else name, [], [], none)
        rows = Rows(origin, Labels(none, []), years, 1.0 * seasons, [""] * len(seasons), None, roles={"outcome": none})
    else:
        rows = rows.with_all_periods(~np.isnan(rows.roles["outcome"]) & (rows.zone.positions_in(zones.index) >= 0))
    own, periods = rows.zone.positions_in(zones.index), len(rows.period.names)
    others = np.setdiff1d(np.arange(len(zones)), own)
    zone, added = np.r_[own, np.repeat(others, periods)], len(others) * periods
    filling = np.full(added, np.nan if has_outcomes else 0.0)
    roles = {role: np.r_[values, filling] for role, values in rows.roles.items()}
    for role in zones:
        by_zone = zones[role].to_numpy(float)[zone]
        roles[role] = np.r_[rows.roles[role], by_zone[len(own) :]] if role == "exposure" in rows.roles else by_zone
    period = Labels(np.r_[rows.period.codes, np.tile(np.arange(periods), len(others))], rows.period.names)
    unit = rows.unit and Labels(np.pad(rows.unit.codes, (0, added)), rows.unit.names)
    origin = rows.origin.with_added_rows(added)
    return replace(rows, origin=origin, zone=Labels(zone, list(zones.index)), period=period, unit=unit, roles=roles)
