"""A gridded variable as its files describe it, its calendar, and the features that are made from it."""

import fnmatch
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._common.errors import InputError, from_extra, listing
from ...._settings import Data
from ...quantities import FILE, MAIN_WEATHER, Quantity, extreme_in, quantity_of
from ..sources import File
from ..table import header_key, tidy

_EPOCH = "seconds since 1970-01-01"
# These have dates that pandas cannot hold. So their times are kept as the time since the epoch, which leaves the steps
# even and the hours right, and are given their dates at the end.
WITH_EXTRA_DAYS = ("360_day", "all_leap")
KNOWN = ("standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day", "366_day", *WITH_EXTRA_DAYS)


def usual_name(calendar: Any, units: str) -> str:
    """Name the calendar as cftime spells it.

    Months can be counted only where all are of one length, whatever the file says.
    """
    if units.casefold().startswith("month"):
        return "360_day"
    return re.sub(r"^(36[056])\D*$", r"\1_day", str(calendar).strip().casefold()).replace("no_leap", "noleap")


def as_times(values: np.ndarray) -> pd.DatetimeIndex:
    """Make times from cftime's dates."""
    if values[0].calendar in WITH_EXTRA_DAYS:
        return pd.to_datetime(from_extra("cftime", "grids").date2num(values, _EPOCH), unit="s")
    return pd.to_datetime(list(map(str, values)), errors="coerce")


def standard_dates(times: pd.DatetimeIndex, calendar: str) -> pd.DatetimeIndex:
    """A day that the standard calendar lacks, such as 30 February, becomes the last of its month."""
    if calendar not in WITH_EXTRA_DAYS:
        return times
    own = from_extra("cftime", "grids").num2date(times.as_unit("s").to_numpy().astype(int), _EPOCH, calendar)
    months = pd.to_datetime([f"{date.year}-{date.month}" for date in own], format="%Y-%m")
    days = np.minimum([date.day for date in own], months.days_in_month)
    return months + pd.to_timedelta(days - 1, "D") + (times - times.normalize())


def on_standard_dates(frame: pd.DataFrame, calendar: str, is_daily: bool, is_amount: bool) -> pd.DataFrame:
    """Each month keeps its total of an amount. A day that is added has the month's mean of anything else."""
    if calendar not in (*WITH_EXTRA_DAYS, "noleap"):
        return frame
    by_date = frame.groupby(standard_dates(frame.index, calendar))
    frame = by_date.sum(skipna=False) if is_amount else by_date.mean(skipna=False)
    if not is_daily:
        return frame
    following = frame.index + pd.Timedelta(days=1)
    if calendar == "noleap":  # its 29 February is a gap like any other, but must not be waited for
        is_lacking = (following.month == 2) & (following.day == 29) & (following > frame.index.max())
    else:
        is_lacking = (following.day == 31) & (calendar == "360_day")
    means = frame.groupby(frame.index.to_period("M")).transform("mean").where(frame.notna())[is_lacking]
    return pd.concat([frame, (0 * means if is_amount else means).set_axis(following[is_lacking])]).sort_index()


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
    encoding: dict[str, Any] = field(default_factory=dict)  # how its values are packed and chunked
    has_time_bounds: bool = False
    remarks: tuple[str, ...] = ()  # on how its files were understood

    @abstractmethod
    def readers(self, stretches: list[np.ndarray], where: Where) -> Iterator[Iterable[Read]]:
        """Give, for each stretch of positions in `times`, a reader of each of its parts. Each serves until the next."""

    @property
    def dates(self) -> pd.DatetimeIndex:
        return standard_dates(self.times, self.calendar)

    @property
    def unit(self) -> str:
        return tidy(self.attributes.get("units", ""))

    @property
    def description(self) -> str:
        return " ".join(str(self.attributes.get(key, "")) for key in ("standard_name", "long_name")).casefold()

    def quantity(self, data: Data, features: Sequence[str] = ()) -> Quantity:
        return quantity_of([*features, self.name], data, self.unit, self.description, self.file.name)

    def is_of_the_air(self, data: Data) -> bool:
        return self.quantity(data).is_temperature and "dew" not in self.description

    @property
    def is_ecmwf_accumulation(self) -> bool:
        return self.attributes.get("GRIB_stepType") == "accum" or "grib_to_netcdf" in str(self.attributes["history"])

    def name_at(self, time: pd.Timestamp) -> str:
        """Give the name of the file that holds that time."""
        return self.file.name

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file.name}: {self.name!r} {message}")


class Feature(NamedTuple):
    variable: str
    extreme: str | None  # highest or lowest, where it is that of each day of a finer variable


def features_of(patterns: Sequence[str], variables: dict[str, Field], data: Data, source: str) -> dict[str, Feature]:
    if data.tmax and data.tmax == data.tmin:
        raise InputError(
            f"data.tmax and data.tmin both name {data.tmax!r}. Leave them out, and ask for its daily highest and "
            "lowest with 'data.features=[tmax,tmin,...]'."
        )
    found: dict[str, Feature] = {}
    for pattern in patterns or (list(variables) if len(variables) == 1 else ()):
        matches = [name for name in sorted(variables) if fnmatch.fnmatchcase(header_key(name), header_key(pattern))]
        for name in matches:
            way = variables[name].quantity(data).kind.over_a_day
            found[name] = Feature(name, way if way in ("highest", "lowest") else extreme_in(name))
        if not matches:
            found[pattern] = _by_role(pattern, variables, data, source)
    if not found:
        raise InputError(f"{source}: name the variables to use in data.features. It has {listing(variables, 30)}.")
    return found


def _by_role(name: str, variables: dict[str, Field], data: Data, source: str) -> Feature:
    """`rain`, `tmax` and `tmin` stand for the one variable that can be such, and `t2m_max` for that of `t2m`."""
    key, extreme = header_key(name), extreme_in(name)
    finer = [each for each, field in variables.items() if field.times.normalize().has_duplicates]
    if key in MAIN_WEATHER:
        air = [each for each in finer if extreme and variables[each].is_of_the_air(data)]
        having = [each for each, x in variables.items() if x.quantity(data).role == key and "dew" not in x.description]
        candidates = having or air
    else:
        candidates = [each for each in finer if extreme and header_key(each) == key[: -len("_max")]]
    if len(candidates) != 1:
        fault = f"{listing(candidates)} could each be {name!r}" if candidates else f"there is no variable {name!r}"
        raise InputError(f"{source}: {fault}. Set data.features to some of: {listing(variables, 30)}.")
    return Feature(candidates[0], extreme)


def checked_quantity(field: Field, features: Sequence[str], data: Data) -> Quantity:
    """Resolve a variable, and refuse rain or a main temperature whose unit is unknown or cannot be told."""
    own = field.quantity(data, features)
    main = {header_key(getattr(data, role) or role) for role in MAIN_WEATHER}
    is_needed = main.intersection(map(header_key, features)) or (own.is_rain and own.role_from != FILE)
    if own.unit or not (own.kind.units and is_needed):
        return own
    if field.unit:
        choices = [unit.name for unit in own.kind.units]
        raise field.error(
            f"is in {field.unit!r}, a unit that diffins does not know. Declare it as one of {', '.join(choices)}, as "
            f"in 'data.units={{{features[0]}:{choices[0]}}}', or if it is no {own.role}, say so in data.roles."
        )
    if field.attributes.get("is_unscaled_imerg"):
        raise field.error(
            "is IMERG in whole numbers, with no scale or unit. NASA's daily files of that kind hold tenths of a "
            f"millimetre. If these do, add 'data.units={{{features[0]}:0.1mm}}', and else name their unit there."
        )
    return own
