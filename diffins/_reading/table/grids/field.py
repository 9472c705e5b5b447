"""A gridded variable as its files describe it, whatever their format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...._common.errors import InputError
from ..sources import File
from ..table import tidy
from .calendars import standard_dates

Where = Sequence[tuple[str, Sequence[str]]]
Read = Callable[[dict[str, slice]], np.ndarray]  # from a window of the space to its values, with time first


@dataclass(frozen=True)
class Field(ABC):
    """One variable on one grid."""

    file: File
    name: str
    attributes: dict[str, Any]
    time: str  # the dimension
    times: pd.DatetimeIndex  # on its own calendar. `dates` has them on the standard one
    space: dict[str, Any]  # latitude and longitude, or else the one dimension of named places, with their values
    calendar: str = "standard"
    projection: str | None = None  # as WKT, where the space is y and x on a map
    others: dict[str, list[str]] = field(default_factory=dict)  # any further dimensions, with their values
    chunks: dict[str, int] = field(default_factory=dict)
    encoding: dict[str, Any] = field(default_factory=dict)  # how its values are packed
    has_time_bounds: bool = False
    remarks: tuple[str, ...] = ()  # on how its files were understood

    @abstractmethod
    def readers(self, stretches: list[np.ndarray], where: Where) -> Iterator[Iterable[Read]]:
        """For each stretch of positions in `times`, a reader of each of its parts. Each serves until the next."""

    @property
    def dates(self) -> pd.DatetimeIndex:
        return standard_dates(self.times, self.calendar)

    @property
    def unit(self) -> str:
        return tidy(self.attributes.get("units", ""))

    @property
    def description(self) -> str:
        return " ".join(str(self.attributes.get(key, "")) for key in ("standard_name", "long_name")).casefold()

    @property
    def is_ecmwf_accumulation(self) -> bool:
        return self.attributes.get("GRIB_stepType") == "accum" or "grib_to_netcdf" in str(self.attributes["history"])

    def name_at(self, time: pd.Timestamp) -> str:
        """Of the file that holds that time."""
        return self.file.name

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file.name}: {self.name!r} {message}")
