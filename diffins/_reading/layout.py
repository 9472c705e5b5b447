"""How a run's dated weather is laid out. It is stored with the run, so that paying follows the same rules."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from .calendar import WHOLE_YEAR, Calendar, DayCount, OwnSeason, own_days
from .quantities import Quantity

SOIL_WATER, WATER_STRESS, DRY_RUN = DERIVED = "soil water", "water stress", "dry run"
SOIL_CAPACITY = 150.0  # mm: about what a metre of loam holds for roots. Stored runs pay by this value
_SHORT_RECORD = 30  # periods


@dataclass(frozen=True)
class Layout:
    calendar: Calendar
    measured: list[str]  # the weather's columns
    tmax: str | None  # which of those play these roles
    tmin: str | None
    rain: str | None
    stations: dict[str, dict[str, float]] | None  # for each zone, its stations and their distances in km
    is_from_grid: bool = False
    polygons: Mapping[str, Any] | None = None  # each zone's, as GeoJSON, where the grid is averaged over them

    ceased: dict[str, list[str]] = field(default_factory=dict)  # the variables that a station no longer reports
    station_names: dict[str, str] = field(default_factory=dict)
    row_steps: dict[str, str] = field(default_factory=dict)  # of the variables whose rows are spread over days
    by_zone: list[str] = field(default_factory=list)  # the variables that are given by zone, beside any stations
    own_seasons: dict[str, OwnSeason] | None = None  # by zone. The calendar is then a `DayCount`
    # `Records.last_resort` of the zones that have closed stations, so that they can be priced again on the same record.
    former: dict[str, dict[str, float]] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)  # what each of `measured` is
    are_stations_ordered: bool = False  # as a reference and its back-ups, in place of a weighted mean

    def quantity(self, variable: str) -> Quantity:
        return self.quantities.get(variable, Quantity())

    @property
    def main(self) -> list[str]:
        return [name for name in (self.tmax, self.tmin, self.rain) if name]

    def step_of(self, variable: str | None) -> str:
        """That of its rows, as they were given."""
        return self.row_steps.get(variable or "", self.calendar.step)

    @property
    def at_stations(self) -> list[str]:
        return [name for name in self.measured if name not in self.by_zone]

    def for_variable(self, variable: str) -> "Layout":
        return replace(self, stations=None) if variable in self.by_zone else self

    def place_of(self, zone: str) -> str:
        """Give a zone's id in the weather."""
        season = (self.own_seasons or {}).get(zone)
        return season.place_of(zone) if season else zone

    @property
    def season_names(self) -> list[str]:
        """Name the seasons, where a year has several."""
        return sorted({season.name for season in (self.own_seasons or {}).values()} - {""})

    def calendar_of(self, zone: str) -> Calendar:
        return self.own_seasons[zone].calendar if self.own_seasons else self.calendar

    @property
    def weather_calendar(self) -> Calendar:
        """What the tables are read onto. A station may serve zones whose seasons differ."""
        return WHOLE_YEAR if self.own_seasons else self.calendar

    def is_in_a_season(self, slots: np.ndarray) -> np.ndarray:
        calendars = [season.calendar for season in set((self.own_seasons or {}).values())] or [self.calendar]
        return np.isin(slots, np.concatenate([calendar.slots for calendar in calendars]))

    @property
    def season_in_words(self) -> str:
        return "for each zone" if self.own_seasons else f"from {self.calendar.first} to {self.calendar.last}"

    def bounds(self, zones: Sequence[str]) -> np.ndarray | None:
        """(zones, 2): the place in a leap year of each one's first day, and its last step. None if all share one."""
        if not self.own_seasons:
            return None
        return np.array([(own.slots[0], own.steps - 1) for own in map(self.calendar_of, zones)], np.int32)

    def last_steps(self, zones: Sequence[str]) -> np.ndarray:
        """(zones or 1, 1)."""
        bounds = self.bounds(zones)
        return np.array([[self.calendar.steps - 1]]) if bounds is None else bounds[:, 1:]

    def days(self, zones: Sequence[str], years: np.ndarray) -> np.ndarray:
        """(zones or 1, years, steps): each step's length."""
        if (bounds := self.bounds(zones)) is None:
            return self.calendar.days(years)[None]
        return own_days(bounds[:, None], years, self.calendar.steps)

    def stations_of(self, zone: str, variable: str) -> dict[str, float]:
        """Give the stations that a zone's contract names for the variable, the nearest first.

        Without stations it is the zone itself.
        """
        if self.stations is None or variable in self.by_zone:
            return {self.place_of(zone): 0.0}
        own = self.stations.get(zone, {})
        return {name: km for name, km in own.items() if variable not in self.ceased.get(name, ())}

    @property
    def has_soil_water(self) -> bool:
        return None not in (self.tmax, self.tmin, self.rain)

    @property
    def has_dry_run(self) -> bool:
        """Rain that is spread evenly over a longer row's days cannot show a dry spell."""
        return self.rain is not None and self.step_of(self.rain) == "day"

    @property
    def variables(self) -> list[str]:
        """The rows of a season's series: what was measured, then what follows from it."""
        return [*self.measured, *[SOIL_WATER, WATER_STRESS] * self.has_soil_water, *[DRY_RUN] * self.has_dry_run]

    @property
    def weather_rows(self) -> tuple[int, ...]:
        """Give the rows of tmax, tmin and rain in a series. It needs all three."""
        return tuple(self.variables.index(name or "") for name in (self.tmax, self.tmin, self.rain))

    def unit_of(self, variable: str) -> str:
        if self.quantity(variable).is_temperature and self.quantity(variable).unit:
            return "°C"
        return {self.rain: "mm", SOIL_WATER: "mm", WATER_STRESS: "mm a day", DRY_RUN: "days"}.get(variable, "")

    @property
    def summaries(self) -> dict[str, tuple[str, int, int]]:
        """Each feature's name, with its variable and its first and last step. Rain is summed and the rest averaged."""
        variables = [name for name in self.variables if name != DRY_RUN]
        return {f"{name} {part}": (name, *steps) for name in variables for part, steps in self.calendar.parts.items()}

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Layout":
        own = {zone: OwnSeason(*season) for zone, season in (values.get("own_seasons") or {}).items()}
        calendar = (DayCount if own else Calendar)(**values["calendar"])
        fields: dict[str, Any] = values | {"calendar": calendar, "own_seasons": own or None}
        fields["quantities"] = {name: Quantity(*each) for name, each in values["quantities"].items()}
        return cls(**fields)


def network_lacks(layout: Layout | None, has_coordinates: bool) -> str | None:
    """What the weather would need for the network to read it, if anything."""
    if layout is None:
        return "weather by date. Give it as a second table, and set data.date"
    if not layout.has_soil_water:
        return "highest and lowest temperatures, and rain. Name their columns with data.tmax, data.tmin and data.rain"
    if "month" in map(layout.step_of, (layout.tmax, layout.tmin, layout.rain)):
        return "daily or ten-daily weather, and this is monthly. Give that, or use predictor=regional"
    return None if has_coordinates else "each zone's latitude, for its evaporation. Add 'data.coordinates=[lat,lon]'"


def suggested_checkpoint(layout: Layout | None, has_coordinates: bool, periods: int) -> list[str]:
    if not 0 < periods <= _SHORT_RECORD or network_lacks(layout, has_coordinates):
        return []
    return [
        f"{periods} periods are few to learn an index from. For a rain-fed summer crop, try predictor=pretrained, "
        "which brings its skill from other regions."
    ]
