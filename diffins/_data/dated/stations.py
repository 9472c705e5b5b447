"""Which stations a zone takes its weather from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from ..._common.errors import count, listing
from ..._settings import Data
from ..neighbours import on_sphere
from ..table import loosely
from ..table.labels import read_ids
from ..table.numbers import read_numbers
from ..table.opening import open_table
from ..table.request import Request
from ..table.table import Table

_EARTH_KM = 6371.0
_SPELLINGS = (("lat", "latitude"), ("lon", "longitude", "long", "lng"))
RULE = (
    "Each day's value is the mean of those of the zone's stations that report it, weighted by 1 over the square of "
    "the distance, which counts as at least 1 km."
)


def weight_at(km: float) -> float:
    return 1 / max(km, 1.0) ** 2


class Stations(NamedTuple):
    table: Table
    listed: pd.DataFrame  # latitude, longitude and station


def read_stations(data: Data, notes: list[str]) -> Stations:
    assert data.coordinates is not None
    ids = data.weather_zone or ("station",)
    table = open_table(data.stations, Request(ids, optional=data.coordinates), data.replace(sheet=None), notes)
    names = read_ids(table, [table.find(name, "data.weather_zone") for name in ids])
    headers = [
        table.find(next(filter(table.has, (name, *others)), name), None)
        for name, others in zip(data.coordinates, _SPELLINGS, strict=True)
    ]
    places = read_numbers(table, headers, data, notes)
    for header, column, limit in zip(headers, places.T, (90, 360), strict=True):
        table.refuse(~(np.abs(column) <= limit), header, "Every station needs its latitude and longitude, in degrees.")
    listed = pd.DataFrame(places).assign(station=names.per_row())
    moved = (listed.duplicated("station") & ~listed.duplicated()).to_numpy()
    table.refuse(moved, table.find(ids[0], None), "That station is already listed at another place. Keep one row.")
    return Stations(table, listed.drop_duplicates())


def nearest_stations(
    zones: list[str], coordinates: np.ndarray, known: Stations, reporting: list[str], data: Data, notes: list[str]
) -> dict[str, dict[str, float]]:
    """For each zone, the nearest of the `reporting` stations within reach, with their distances."""
    table, listed = known.table, known.listed.query("station in @reporting")
    if unplaced := sorted(set(reporting) - set(listed["station"])):
        message = f"it lacks {count(len(unplaced), 'station')} of the weather: {listing(unplaced)}."
        if set(map(loosely, unplaced)) & set(map(loosely, known.listed["station"])):
            message += " Some differ only in leading zeros or typing: spell them alike."
        if listed.empty:
            raise table.error(f"{message} Check data.weather_zone.")
        notes.append(f"{table.name}: {message} They are not used.")

    tree = KDTree(on_sphere(listed[[0, 1]].to_numpy()))
    chords, nearest = tree.query(on_sphere(coordinates), k=range(1, min(data.nearest_stations, len(listed)) + 1))
    distances, stations = np.round(2 * _EARTH_KM * np.arcsin(chords / 2), 1), listed["station"].to_numpy()[nearest]
    found = {
        zone: {station: km for station, km in zip(own, kms.tolist(), strict=True) if km <= data.station_km}
        for zone, own, kms in zip(zones, stations, distances, strict=True)
    }
    far, reach = [zone for zone in zones if not found[zone]], f"within data.station_km={data.station_km:g}"
    if len(far) == len(zones):
        raise table.error(f"no zone has a station {reach}. Check both tables' coordinates, or raise it.")
    if far:
        notes.append(f"No contract for {count(len(far), 'zone')} with no station {reach}: {listing(far)}.")
    notes.append(
        f"Each zone has up to {data.nearest_stations} nearest stations {reach}; the nearest is typically "
        f"{np.median(distances[:, 0]):.0f} km away. {RULE} stations.csv lists them."
    )
    return {zone: own for zone, own in found.items() if own}


def station_weights(zones: Sequence[str], places: list[str], stations: dict | None) -> sparse.csr_array:
    """(zones, places). Without stations, a zone's one place is itself."""
    position = {name: number for number, name in enumerate(places)}
    entries = [
        (weight_at(km), row, position[place])
        for row, zone in enumerate(zones)
        for place, km in ({zone: 0.0} if stations is None else stations.get(zone, {})).items()
        if place in position
    ]
    weights, rows, columns = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((weights, (rows.astype(int), columns.astype(int))), (len(zones), len(places)))
