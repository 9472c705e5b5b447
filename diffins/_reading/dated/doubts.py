"""Doubtful readings: those far outside the place's climate that no neighbour shares.

One wrong reading can move a payout from nothing to its cap. Training names them and uses them, and paying holds any
payout that they change. A lack of rain is never doubtful.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._common.arrays import ratio
from ..calendar import LEAP_YEAR, month_day_of
from ..layout import Layout
from ..neighbours import on_sphere
from .records import Records, places_of

# A reading's size is its distance from the month's median, over that of the month's 1st or 99th percentile. It is
# doubtful beyond the first size if its neighbours do not share it, and beyond the second if it has none.
_DAILY_TEMPERATURE, _ANY_OTHER = (1.5, 2.5), (3.5, 6.0)
# A neighbour shares a reading if it has this much of its size, on that step or the next to it. Stations are read at
# different hours.
_SHARED = 0.3
_LEAST_SHARING = 0.2  # of the neighbours, so that two wrong readings do not vouch for each other
_NEIGHBOURS = 7
_FEWEST_READINGS = 10  # in a month, over all years


class DoubtfulReading(NamedTuple):
    """Its position in `Records.values`."""

    variable: int
    place: int
    season: int
    step: int

    def date(self, records: Records) -> tuple[int, int]:
        """Give the reading's date: its year, and its place in a leap year."""
        calendar = records.layout.weather_calendar
        slot = calendar.first_slots[self.step]
        return records.seasons[self.season] - (calendar.crosses_new_year and slot >= calendar.slots[0]), slot

    def in_words(self, records: Records) -> str:
        layout, (year, slot) = records.layout, self.date(records)
        name = layout.measured[self.variable]
        value = f"{records.values[self]:.4g} {layout.unit_of(name)}".strip()
        return f"{name!r} of {value} at {records.places[self.place]!r} on {year}-{month_day_of(slot)}"


def doubtful_readings(
    records: Records, history: Callable[[int], np.ndarray], zones: list[str], coordinates: np.ndarray | None
) -> list[DoubtfulReading]:
    """The least likely first. `history` gives a variable's past (places, seasons, steps) values, NaN where unknown."""
    layout, found = records.layout, []
    for number, name in enumerate(layout.measured):
        neighbours = _neighbours(records.places, layout.for_variable(name), zones, coordinates)
        is_temperature_by_day = layout.step_of(name) == "day" and layout.quantity(name).is_temperature
        unshared, alone = _DAILY_TEMPERATURE if is_temperature_by_day else _ANY_OTHER
        sizes = _sizes(records.values[number], history(number), layout, is_temperature_by_day)
        place, season, step = np.nonzero(np.abs(sizes) > unshared)
        size = sizes[place, season, step]

        around = np.clip(step[:, None, None] + np.arange(-1, 2), 0, sizes.shape[-1] - 1)
        theirs = sizes[neighbours[place][..., None], season[:, None, None], around] / size[:, None, None]
        theirs[neighbours[place] < 0] = np.nan
        reporting, sharing = (flags.any(axis=2).sum(axis=1) for flags in (~np.isnan(theirs), theirs > _SHARED))
        is_doubtful = np.where(reporting > 0, sharing < _LEAST_SHARING * reporting, np.abs(size) > alone)
        is_doubtful &= (size > 0) | (name != layout.rain and layout.step_of(name) != "year")  # a failure is no slip
        excess, cells = np.abs(size[is_doubtful]) / unshared, np.column_stack([place, season, step])[is_doubtful]
        found += [(own, DoubtfulReading(number, *cell)) for own, cell in zip(excess, cells.tolist(), strict=True)]
    return [reading for _, reading in sorted(found, reverse=True)]


def _sizes(values: np.ndarray, history: np.ndarray, layout: Layout, is_temperature_by_day: bool) -> np.ndarray:
    months, month = np.unique(LEAP_YEAR.month[layout.weather_calendar.first_slots], return_inverse=True)
    by_month = (history[..., month == n].reshape(len(history), -1) for n in range(len(months)))
    low, usual, high = np.stack([_quantiles(own, (0.01, 0.5, 0.99)) for own in by_month], axis=-1)
    departure = values - usual[:, None, month]
    if is_temperature_by_day:  # a hot summer, or a station on a hill, moves all of a season's days
        departure -= np.nan_to_num(_quantiles(departure, (0.5,))[0])[..., None]

    def widened(reach: np.ndarray) -> np.ndarray:
        """A month that hardly varies, as in a dry season, takes the season's mean."""
        of_season = ratio(np.nansum(reach, axis=1), np.sum(~np.isnan(reach), axis=1))
        return np.maximum(reach, of_season[:, None])[:, None, month]

    return ratio(departure, np.where(departure > 0, widened(high - usual), widened(usual - low)))


def _quantiles(values: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Along the last axis, past any NaN. NumPy's own goes row by row."""
    known = np.sum(~np.isnan(values), axis=-1, keepdims=True)
    ranks = np.round(np.maximum(known - 1, 0) * np.array(shares)).astype(int)
    found = np.take_along_axis(np.sort(values, axis=-1), ranks, axis=-1)
    return np.moveaxis(np.where(known >= _FEWEST_READINGS, found, np.nan), -1, 0)


def nearest_zones(layout: Layout, zones: list[str]) -> dict[str, str]:
    """Name, for each station in a contract, the zone that lies nearest to it.

    Without stations, a zone at each place.
    """
    if layout.stations is None:
        return {layout.place_of(zone): zone for zone in zones}
    pairs = [(km, station, zone) for zone, own in layout.stations.items() for station, km in own.items()]
    return {station: zone for _, station, zone in sorted(pairs, reverse=True)}


def _neighbours(places: list[str], layout: Layout, zones: list[str], coordinates: np.ndarray | None) -> np.ndarray:
    """(places, neighbours), padded with −1: a station's fellows in its nearest zone, or else the nearest zones."""
    position = {name: number for number, name in enumerate(places)}
    groups: dict[str, list[str]] = {}
    if layout.stations is not None:
        groups = {station: list(layout.stations[zone]) for station, zone in nearest_zones(layout, zones).items()}
    elif coordinates is not None:
        sites = places_of(zones, layout.own_seasons, coordinates)
        points, names = on_sphere(np.asarray(sites.coordinates)), sites.names
        nearest = KDTree(points).query(points, k=range(1, min(_NEIGHBOURS + 1, len(names)) + 1))[1]
        groups = {name: [names[other] for other in own] for name, own in zip(names, nearest, strict=True)}
    found = np.full((len(position), _NEIGHBOURS), -1)
    for place, number in position.items():
        others = [position[other] for other in groups.get(place, ()) if other != place and other in position]
        found[number, : len(others[:_NEIGHBOURS])] = others[:_NEIGHBOURS]
    return found
