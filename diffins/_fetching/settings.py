"""The settings of a fetch."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AnyHttpUrl, Field, field_validator, model_validator

from .._common.errors import InputError
from .._settings import Group, Reading
from .._settings.group import Names
from .._settings.schema import ByColumn

Year = Annotated[int, Field(ge=1800, le=2200)]


class ZoneColumns(Reading):
    """Which column of a table of zones holds what."""

    zone: Names = Field(default=("zone",), min_length=1)
    coordinates: tuple[str, str] | None = None  # by default lat and lon, or latitude and longitude
    where: ByColumn = ()


class Fetch(Group):
    states: Names = Field(default=("all",), min_length=1)
    years: tuple[Year, Year] | None = None
    data: ZoneColumns = ZoneColumns()
    mirror: AnyHttpUrl | None = None
    cache: Path | None = None

    @field_validator("years", mode="before")
    @classmethod
    def _one_year_is_first_and_last(cls, years: Any) -> Any:
        return (years, years) if isinstance(years, int) else years

    @model_validator(mode="after")
    def _years_are_in_order(self) -> Self:
        if self.years and self.years[0] > self.years[1]:
            raise InputError(f"years={list(self.years)} ends before it starts. Give the first year, then the last.")
        return self
