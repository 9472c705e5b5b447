"""How a run's dated weather is laid out. It is stored with the run, so that paying follows the same rules."""

from dataclasses import asdict, dataclass, field
from typing import Any

from .calendar import Calendar

SOIL_WATER, WATER_STRESS, DRY_RUN = DERIVED = "soil water", "water stress", "dry run"
SOIL_CAPACITY = 150.0  # mm: about what a metre of loam holds for roots. Stored runs pay by this value
_SHORT_RECORD = 30  # periods


@dataclass(frozen=True)
class Layout:
    calendar: Calendar
    measured: list[str]  # the weather table's columns
    tmax: str | None  # which of those play these roles
    tmin: str | None
    rain: str | None
    stations: dict[str, dict[str, float]] | None  # for each zone, its stations and their distances in km
    is_from_grid: bool = False
    polygons: dict[str, Any] | None = None  # each zone's, as GeoJSON, where the grid is averaged over them

    ceased: dict[str, list[str]] = field(default_factory=dict)  # the variables that a station no longer reports
    station_names: dict[str, str] = field(default_factory=dict)

    def stations_of(self, zone: str, variable: str) -> dict[str, float]:
        """Those that its contract names for the variable, the nearest first. Without stations it is the zone itself."""
        if self.stations is None:
            return {zone: 0.0}
        return {
            name: km for name, km in self.stations.get(zone, {}).items() if variable not in self.ceased.get(name, ())
        }

    @property
    def has_soil_water(self) -> bool:
        return None not in (self.tmax, self.tmin, self.rain)

    @property
    def has_dry_run(self) -> bool:
        return self.rain is not None and self.calendar.step == "day"

    @property
    def variables(self) -> list[str]:
        """The rows of a season's series: what was measured, then what follows from it."""
        return [*self.measured, *[SOIL_WATER, WATER_STRESS] * self.has_soil_water, *[DRY_RUN] * self.has_dry_run]

    @property
    def weather_rows(self) -> tuple[int, ...]:
        """Those of tmax, tmin and rain in a series. It needs all three."""
        return tuple(self.variables.index(name or "") for name in (self.tmax, self.tmin, self.rain))

    def unit_of(self, variable: str) -> str:
        units = {
            self.tmax: "°C",
            self.tmin: "°C",
            self.rain: "mm",
            SOIL_WATER: "mm",
            WATER_STRESS: "mm a day",
            DRY_RUN: "days",
        }
        return units.get(variable, "")

    @property
    def summaries(self) -> dict[str, tuple[str, int, int]]:
        """Each feature's name, with its variable and its first and last step. Rain is summed and the rest averaged."""
        variables = [name for name in self.variables if name != DRY_RUN]
        return {f"{name} {part}": (name, *steps) for name in variables for part, steps in self.calendar.parts.items()}

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Layout":
        fields: dict[str, Any] = {**values, "calendar": Calendar(**values["calendar"])}
        return cls(**fields)


def network_lacks(layout: Layout | None, has_coordinates: bool) -> str | None:
    """What the weather would need for the network to read it, if anything."""
    if layout is None:
        return "weather by date. Give it as a second table, and set data.date"
    if not layout.has_soil_water:
        return "highest and lowest temperatures, and rain. Name their columns with data.tmax, data.tmin and data.rain"
    if layout.calendar.step == "month":
        return "daily or ten-daily weather, and this is monthly. Give that, or use predictor=regional"
    return None if has_coordinates else "each zone's latitude, for its evaporation. Add 'data.coordinates=[lat,lon]'"


def suggested_checkpoint(layout: Layout | None, has_coordinates: bool, periods: int) -> list[str]:
    if not 0 < periods <= _SHORT_RECORD or network_lacks(layout, has_coordinates):
        return []
    return [
        f"{periods} periods are few to learn an index from. For a rain-fed summer crop, try predictor=pretrained, "
        "which brings its skill from other regions."
    ]
