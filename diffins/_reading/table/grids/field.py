"""A gridded variable as its files describe it, whatever their format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...._common.errors import InputError, listing
from ..sources import File
from ..table import header_key, tidy

Where = Sequence[tuple[str, Sequence[str]]]


@dataclass(frozen=True)
class Field:
    """One variable of one file."""

    file: File
    name: str
    attributes: dict[str, Any]
    time: str  # the dimension
    times: pd.DatetimeIndex
    space: dict[str, Any]  # latitude and longitude, or else the one dimension of named places, with their values
    others: dict[str, list[str]]  # any further dimensions, with their values
    chunks: dict[str, int]
    encoding: dict[str, Any]  # how its values are packed
    has_time_bounds: bool

    @property
    def unit(self) -> str:
        return tidy(self.attributes.get("units", ""))

    @property
    def description(self) -> str:
        return " ".join(str(self.attributes.get(key, "")) for key in ("standard_name", "long_name")).casefold()

    @property
    def is_ecmwf_accumulation(self) -> bool:
        return self.attributes.get("GRIB_stepType") == "accum" or "grib_to_netcdf" in str(self.attributes["history"])

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file.name}: {self.name!r} {message}")

    def chosen(self, where: Where) -> dict[str, int]:
        """The position along each further dimension, such as a level or an ensemble member."""
        wanted, found = {header_key(name): values for name, values in where}, {}
        for dimension, labels in self.others.items():
            own = wanted.get(header_key(dimension), labels)
            if len(own) != 1 or own[0] not in labels:
                raise self.error(
                    f"also varies along {dimension!r}, which has {listing(labels)}. Choose one, as with "
                    f"'data.where={{{dimension}:{labels[0]}}}'."
                )
            found[dimension] = labels.index(own[0])
        return found
