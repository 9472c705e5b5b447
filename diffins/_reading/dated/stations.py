"""Which stations a zone takes its weather from, and for how long others stood in for its nearest."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from ..._common.errors import InputError, Minor, count, listing
from ..._settings import Data
from ..layout import Layout
from ..neighbours import EARTH_KM, on_sphere
from ..quantities import MAIN_WEATHER
from ..table import Rows, loosely
from ..table.numbers import read_numbers
from ..table.opening import open_table
from ..table.request import COORDINATE_SPELLINGS, Request
from ..table.table import Table, header_key, names_in, read_ids
from .named_zones import NamedZones
from .records import Records

BACK_UP = 1e-18  # of the weight before it, so that a back-up counts only where no earlier station reports
MOST_BACK_UPS = 9
_LAST_RESORT = BACK_UP ** (MOST_BACK_UPS + 2)
RULE = (
    "Each day's value is the mean of those of the zone's stations that report it, weighted by 1 over the square of "
    "the distance, which counts as at least 1 km."
)


ORDERED_RULE = "Each day's value is the reference station's, or else that of the first back-up that reports it."


def weights_of(stations: dict[str, float], is_ordered: bool = False) -> dict[str, float]:
    """Give each station's weight, from its place in the order or else from its distance."""
    return {x: BACK_UP**n if is_ordered else 1 / max(km, 1.0) ** 2 for n, (x, km) in enumerate(stations.items())}


class Stations(NamedTuple):
    table: Table
    listed: pd.DataFrame  # latitude, longitude and station
    names: dict[str, str]


def read_stations(data: Data, notes: list[str]) -> Stations:
    assert data.coordinates is not None
    ids = data.weather_zone or ("station",)
    table = open_table(data.stations, Request(ids, optional=data.coordinates), data.replace(sheet=None), notes)
    names = read_ids(table, table.find_all(ids, "data.weather_zone"))
    spellings = zip(data.coordinates, COORDINATE_SPELLINGS, strict=True)
    headers = [table.find(next(filter(table.has, (name, *others)), name)) for name, others in spellings]
    places = read_numbers(table, headers, data, notes)
    for header, column, limit in zip(headers, places.T, (90, 360), strict=True):
        table.refuse(~(np.abs(column) <= limit), header, "Every station needs its latitude and longitude, in degrees.")
    listed = pd.DataFrame(places).assign(station=names.per_row())
    moved = (listed.duplicated("station") & ~listed.duplicated()).to_numpy()
    table.refuse(moved, table.find(ids[0]), "That station is already listed at another place. Keep one row.")
    return Stations(table, listed.drop_duplicates(), names_in(table, names, ids, "station"))


def with_stations(
    records: Records, zones: list[str], coordinates: np.ndarray, known: Stations, data: Data, notes: list[str]
) -> Records:
    """Give the records with each zone's nearest stations within reach.

    A contract names only those that still report.
    """
    table, listed = known.table, known.listed.query("station in @records.stations")
    if unplaced := sorted(set(records.stations) - set(listed["station"])):
        message = f"it lacks {count(len(unplaced), 'station')} of the weather: {listing(unplaced)}."
        if set(map(loosely, unplaced)) & set(map(loosely, known.listed["station"])):
            message += " Some differ only in leading zeros or typing: spell them alike."
        if listed.empty:
            raise table.error(f"{message} Check data.weather_zone.")
        notes.append(f"{table.name}: {message} They are not used.")

    measured, reach = records.layout.at_stations, f"within data.station_km={data.station_km:g}"
    ceased = _ceased(records)
    is_open = [len(ceased.get(station, ())) < len(measured) for station in listed["station"]]
    nearest, named = (_nearest(zones, coordinates, own, data) for own in (listed, listed[is_open]))
    layout = replace(records.layout, stations=named, ceased=ceased)
    if not nearest:
        raise table.error(f"no zone has a station {reach}. Check both tables' coordinates, or raise it.")
    if far := [zone for zone in zones if zone not in nearest]:
        notes.append(f"No contract for {count(len(far), 'zone')} with no station {reach}: {listing(far)}.")
    named = {zone: own for zone, own in named.items() if all(layout.stations_of(zone, name) for name in measured)}
    if unserved := [zone for zone in nearest if zone not in named]:
        message = (
            f"for {count(len(unserved), 'zone')}, none of the nearest stations still reports some variable: "
            f"{listing(unserved)}. Raise data.nearest_stations or data.station_km, or end the weather where they do."
        )
        if not named:
            raise table.error(message)
        notes.append(f"No contract {message}")

    typical = np.median([min(own.values()) for own in named.values()])
    choice = f"Each zone has up to {data.nearest_stations} nearest stations {reach}"
    notes.append(Minor(f"{choice}; the nearest is typically {typical:.0f} km away. {RULE} stations.csv lists them."))
    in_use = {station for own in (*nearest.values(), *named.values()) for station in own}
    if stopped := [name for name in sorted(in_use) if name in ceased]:
        notes.append(
            Minor(
                f"{count(len(stopped), 'station')} no longer report some variable, so no contract names them for it: "
                f"{listing(stopped, 4)}. Their past values serve only on days when no named station has one."
            )
        )
    in_contracts = {station for own in named.values() for station in own}
    layout = replace(layout, stations=named, ceased={name: own for name, own in ceased.items() if name in in_contracts})
    layout = replace(layout, station_names={name: own for name, own in known.names.items() if name in in_contracts})
    return replace(records, layout=layout, last_resort={zone: nearest[zone] for zone in named})


def with_named_stations(
    records: Records, zones: list[str], named: NamedZones, drops_closed: bool, notes: list[str]
) -> Records:
    """A zone keeps the stations that a sheet names for it, or under `drops_closed` those of them that still report."""
    layout, own = records.layout, {zone: named.stations[zone] for zone in zones if zone in named.stations}
    in_use = {station for stations in own.values() for station in stations}
    named = replace(named, ceased={name: _variables(words, name, layout) for name, words in named.ceased.items()})
    if absent := sorted(in_use - set(records.stations)):
        message = f"{records.name} has no row for {count(len(absent), 'station')} of the sheet: {listing(absent)}."
        if len(absent) == len(in_use):
            raise InputError(f"{message} Check their spelling, and data.weather_zone.")
        notes.append(message)
    closed = {
        station: lacking
        for station, variables in _ceased(records).items()
        if station in in_use and (lacking := [name for name in variables if name not in named.ceased.get(station, ())])
    }
    if closed:
        fate = "The new terms do without them" if drops_closed else "They are priced on all the same"
        notes.append(
            f"{count(len(closed), 'station')} of the sheet no longer report some variable: {listing(closed)}. {fate}."
        )
    ceased = {name: lacking for name, lacking in layout.ceased.items() if name not in in_use} | named.ceased
    ceased |= {name: [*ceased.get(name, ()), *lacking] for name, lacking in closed.items() if drops_closed}
    kept = replace(layout, stations=own, ceased=ceased, station_names=layout.station_names | named.station_names)
    kept = replace(kept, are_stations_ordered=named.are_stations_ordered)
    served = {zone: own[zone] for zone in own if all(kept.stations_of(zone, name) for name in layout.measured)}
    if unserved := [zone for zone in zones if zone not in served]:
        fate = "Each takes the nearest" if layout.stations else "They get no contract, unless you set data.stations"
        notes.append(
            f"The sheet names no working station for {count(len(unserved), 'zone')}: {listing(unserved)}. {fate}."
        )
    last_resort = {zone: named.former[zone] for zone in served if zone in named.former} | records.last_resort
    return replace(records, layout=replace(kept, stations=(layout.stations or {}) | served), last_resort=last_resort)


def _variables(words: list[str], station: str, layout: Layout) -> list[str]:
    """Find the variables, from the names of columns or of roles. A role that the weather lacks is no mistake."""
    known = {role: getattr(layout, role) for role in MAIN_WEATHER} | {header_key(x): x for x in layout.measured}
    for word in (word for word in words if header_key(word) not in known):
        raise InputError(
            f"The sheet's station {station!r} is not to be used for {word!r}, which is no variable. Under "
            f"not_used_for, write any of {listing(layout.measured)}."
        )
    return [name for name in layout.measured if name in (known[header_key(word)] for word in words)]


def _ceased(records: Records) -> dict[str, list[str]]:
    """The variables of which each station has no value in the last season."""
    found: dict[str, list[str]] = {}
    for name, values in zip(records.layout.measured, records.values, strict=True):
        reports = ~np.isnan(values).all(axis=2)
        stations = reports.sum(axis=0)
        # A last season that most stations have not yet sent in says nothing of them.
        last = np.flatnonzero((stations > 0) & (2 * stations >= np.r_[0, stations[:-1]])).max(initial=0)
        is_judged = stations.any() and name not in records.layout.by_zone
        for place in np.flatnonzero(~reports[:, last:].any(axis=1)) if is_judged else ():
            found.setdefault(records.places[place], []).append(name)
    return found


def _nearest(
    zones: list[str], coordinates: np.ndarray, listed: pd.DataFrame, data: Data
) -> dict[str, dict[str, float]]:
    if listed.empty:
        return {}
    tree = KDTree(on_sphere(listed[[0, 1]].to_numpy()))
    chords, nearest = tree.query(on_sphere(coordinates), k=range(1, min(data.nearest_stations, len(listed)) + 1))
    distances, stations = np.round(2 * EARTH_KM * np.arcsin(chords / 2), 1), listed["station"].to_numpy()[nearest]
    found: dict[str, dict[str, float]] = {}
    for zone, own, kms in zip(zones, stations, distances.tolist(), strict=True):
        if in_reach := {station: km for station, km in zip(own, kms, strict=True) if km <= data.station_km}:
            found[zone] = in_reach
    return found


def shares_of(layout: Layout, zone: str) -> dict[str, dict[str, float]]:
    """Give, for each variable, each station's share of the zone's value on a day when all report."""
    return {name: _shares(layout.stations_of(zone, name), layout) for name in layout.at_stations}


def _shares(stations: dict[str, float], layout: Layout) -> dict[str, float]:
    weights = weights_of(stations, layout.are_stations_ordered)
    return {station: weight / sum(weights.values()) for station, weight in weights.items()}


def stations_table(layout: Layout) -> pd.DataFrame:
    """List each zone's stations.

    Where a station no longer reports some variable, each variable has a column of weights of its own.
    """
    rows = []
    for zone, own in (layout.stations or {}).items():
        weights, shares = _shares(own, layout), shares_of(layout, zone) if layout.ceased else {}
        rows += [
            {"zone": zone, "station": station, "km": km, "weight": weights[station]}
            | {f"weight_{name}": share.get(station, 0.0) for name, share in shares.items()}
            for station, km in own.items()
        ]
    return pd.DataFrame(rows)


def station_weights(zones: Sequence[str], records: Records, variable: str) -> sparse.csr_array:
    """(zones, places)."""
    position = {name: number for number, name in enumerate(records.places)}
    last_resort = {} if variable in records.layout.by_zone else records.last_resort
    entries = []
    for row, zone in enumerate(zones):
        named = weights_of(records.layout.stations_of(zone, variable), records.layout.are_stations_ordered)
        former = [(place, _LAST_RESORT * weight) for place, weight in weights_of(last_resort.get(zone, {})).items()]
        entries += [(weight, row, position[place]) for place, weight in (*named.items(), *former) if place in position]
    weights, rows, columns = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((weights, (rows.astype(int), columns.astype(int))), (len(zones), len(position)))


def stand_ins(rows: Rows, years: np.ndarray, records: Records, is_needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Describe the stations that stood in, and give, for each row: that in words, and the largest share of the season
    that its nearest station lacks.
    """
    layout, position = records.layout, {name: number for number, name in enumerate(records.places)}
    zones, starts = rows.zone.per_row(), records.starts(rows.zone.names, years)
    exists = layout.days(rows.zone.names, years) > 0
    words, shares = np.full(len(zones), "", object), np.zeros(len(zones))
    for row, (zone, period) in enumerate(zip(zones, rows.period.codes, strict=True)):
        own = rows.zone.codes[row] % len(starts), period
        variables: dict[str, list[str]] = {}
        for number, name in compress(enumerate(layout.measured), is_needed):
            stations = layout.stations_of(zone, name)
            places = np.array([position.get(each, -1) for each in stations])
            values = records.of_season(records.values[number], places, zone, starts[own])
            reports = ~np.isnan(values[:, exists[own]]) & (places >= 0)[:, None]
            if not reports[0].all() or not reports.any(axis=1).all():
                variables.setdefault(_in_words(stations, reports, records), []).append(name)
                shares[row] = max(shares[row], 1 - reports[0].mean())
        words[row] = "; ".join(f"{', '.join(names)}: {text}" for text, names in variables.items())
    return words, shares


def _in_words(stations: dict[str, float], reports: np.ndarray, records: Records) -> str:
    """`reports` has a row for each station, the nearest first, and a column for each step."""
    step, (nearest, *others) = records.layout.calendar.step, stations
    first_to_report = np.where(reports.any(axis=0), reports.argmax(axis=0), len(stations))
    serving = np.bincount(first_to_report, minlength=len(stations) + 1)
    parts = [f"{nearest} lacks {count(int(serving[1:].sum()), step)}"] * bool(serving[1:].any())
    for name, steps in zip(others, serving[1:-1], strict=True):
        distance = f" ({stations[name]:g} km)" if stations[name] > 0 else ""
        parts += [f"{name}{distance} stood in for {steps}"] if steps else []
    parts += [f"the {step}s around stood in for {serving[-1]}"] * bool(serving[-1])
    absent = [name for name, own in zip(others, reports[1:], strict=True) if not own.any()]
    return ", ".join(parts + [f"nothing from {' or '.join(absent)}"] * bool(absent))
