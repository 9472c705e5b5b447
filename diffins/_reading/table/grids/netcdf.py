"""What a NetCDF file holds: its variables, with their axes, times and units."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ...._common.errors import InputError, from_extra, listing
from ..periods import EVES_OF_MONTHS, are_eves_of_months
from ..sources import File
from ..table import header_key, tidy
from .field import KNOWN, Field, Read, Where, as_times, standard_dates, usual_name

_AXES = {
    "lat": ("lat", "latitude", "degrees_north", "degree_north"),
    "lon": ("lon", "long", "longitude", "degrees_east", "degree_east"),
}
_UTC_OFFSET = re.compile(r"( since \S+?(?:[ T]\d\d?:[\d:.]+|(?= )))\s*(?:UTC|GMT)?\s*[+-]\d\d?(?::?\d\d)?\s*$")
_VERSION = "expver"  # ERA5's: 1 is final, and 5 is the early release of the months since
_YEARS = ("year", "period", "time")


class NetcdfField(Field):
    def readers(self, stretches: list[np.ndarray], where: Where) -> Iterator[Iterable[Read]]:
        with _opened(self.file) as dataset:
            array = dataset[self.name].variable.isel(self._chosen(where))
            for steps in stretches:
                when = slice(steps[0], steps[-1] + 1) if (np.diff(steps) == 1).all() else steps
                yield [partial(self._window, array.isel({self.time: when}))]

    def _window(self, array: Any, window: dict[str, slice]) -> np.ndarray:
        with _refusing_damage(self.file):
            values = array.isel(window).load().transpose(..., self.time, *self.space).values
        if _VERSION not in array.dims:
            return values
        return reduce(lambda final, early: np.where(np.isnan(final), early, final), values)

    def _chosen(self, where: Where) -> dict[str, Any]:
        """The position along each further dimension, such as a level. Versions are all kept, the final one first."""
        wanted, found = {header_key(name): values for name, values in where}, dict[str, Any]()
        for dimension, labels in self.others.items():
            if dimension == _VERSION and dimension not in wanted:
                found[dimension] = np.argsort(labels)
                continue
            own = wanted.get(header_key(dimension), labels)
            if len(own) != 1 or own[0] not in labels:
                raise self.error(
                    f"also varies along {dimension!r}, which has {listing(labels)}. Choose one, as with "
                    f"'data.where={{{dimension}:{labels[0]}}}'."
                )
            found[dimension] = labels.index(own[0])
        return found


@contextmanager
def _refusing_damage(file: File) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"{file.name} cannot be read as NetCDF ({reason}). Give a whole copy of it.") from None


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    with _refusing_damage(file):
        xarray = from_extra("xarray", "grids", f"{file.name} is a NetCDF file. Reading it")
        from_extra("netCDF4", "grids", f"{file.name} is a NetCDF file. Reading it")
        # An absolute path, so that the library cannot take a name for an address.
        content = file.path.resolve() if file.is_on_disk else file.read()
        stored = xarray.open_dataset(content, engine="netcdf4", cache=False, decode_cf=False)
    with stored:
        for name, variable in stored.variables.items():
            if " since " in str(variable.attrs.get("units")):
                variable.attrs |= _time_attributes(variable.attrs, f"{file.name}: {name!r}")
        with _refusing_damage(file):
            dataset = xarray.decode_cf(stored, decode_timedelta=False)
        yield dataset


def _time_attributes(attributes: dict[str, Any], name: str) -> dict[str, str]:
    """Rewrite the attributes of time as xarray understands them.

    It would turn the file's own clock into UTC, so any offset goes.
    """
    units = _UTC_OFFSET.sub(r"\1", attributes["units"])
    calendar = usual_name(attributes.get("calendar", "standard"), units)
    if calendar not in KNOWN or units.casefold().startswith("year"):
        raise InputError(
            f"{name} counts {units!r} on the calendar {calendar!r}. Count months, days or hours, on one of "
            f"{listing(KNOWN, 10)}."
        )
    return {"units": units} | ({"calendar": calendar} if calendar != "standard" else {})


def fields_of_netcdf(file: File, ids: Sequence[str]) -> list[Field]:
    """The variables that vary in time and place."""
    with _opened(file) as dataset, _refusing_damage(file):
        stored = sum(x.size * np.dtype(x.encoding.get("dtype", x.dtype)).itemsize for x in dataset.variables.values())
        if file.head.startswith(b"CDF") and not file.compression and stored > file.size:  # the rest would read as 0
            raise InputError(f"{file.name} is cut short. Download it again.")
        time, times, calendar = _time_axis(dataset, file)
        space, history = _space(dataset, time, ids, file), {"history": dataset.attrs.get("history", "")}
        has_bounds = any("bounds" in axis.attrs and axis.dims == (time,) for axis in dataset.coords.values())
        make = partial(NetcdfField, time=time, times=times, space=space, calendar=calendar, has_time_bounds=has_bounds)
        fields: list[Field] = []
        for name, array in dataset.data_vars.items():
            if {time, *space} <= set(array.dims) and array.dtype.kind in "fiu":
                others = {other: _labels(dataset[other]) for other in array.dims if other not in (time, *space)}
                fields.append(make(file, name, history | array.attrs, others=others, encoding=array.encoding))
        return fields


def _labels(array: Any) -> list[str]:
    return [f"{value:.12g}" if isinstance(value, float) else tidy(value) for value in array.values.tolist()]


def _time_axis(dataset: Any, file: File) -> tuple[str, pd.DatetimeIndex, str]:
    axes = sorted((axis for axis in dataset.coords.values() if axis.ndim == 1), key=lambda x: x.name not in x.dims)
    for axis in axes:
        values = axis.values
        if values.dtype.kind in "iuf" and header_key(axis.name) in _YEARS and np.isin(values, range(1700, 2200)).all():
            return axis.dims[0], pd.to_datetime(values.astype(int).astype(str), format="%Y"), "standard"
        if values.dtype.kind != "M" and not (len(values) and hasattr(values[0], "calendar")):
            continue
        if (bounds := axis.attrs.get("bounds")) in dataset.variables:  # a step may be stamped at its middle or end
            starts = dataset[bounds].values[:, 0]
            values = starts if starts.dtype == values.dtype and len(set(starts)) == len(starts) else values
        calendar = "standard" if values.dtype.kind == "M" else values[0].calendar
        times = pd.to_datetime(values) if values.dtype.kind == "M" else as_times(values)
        if times.hasnans or times.empty:
            raise InputError(f"{file.name} has no dates, or some that the standard calendar lacks. Convert it to that.")
        if are_eves_of_months(standard_dates(times, calendar)):
            raise InputError(f"{file.name}: {EVES_OF_MONTHS}")
        return axis.dims[0], times.as_unit("ns").round("s"), calendar
    raise InputError(
        f"{file.name} is a NetCDF file with no dimension of dates or years: it has {listing(dataset.dims)}. Give its "
        "time a dimension, with units such as 'days since 1950-01-01'."
    )


def _space(dataset: Any, time: str, ids: Sequence[str], file: File) -> dict[str, Any]:
    along_one = {name: x for name, x in dataset.variables.items() if x.ndim == 1 and x.dims[0] != time}

    def axis(words: tuple[str, ...]) -> Any:
        is_it = (x for name, x in along_one.items() if {header_key(name), str(x.attrs.get("units"))} & set(words))
        return next(is_it, None)

    lat, lon = map(axis, _AXES.values())
    if lat is not None and lon is not None and lat.dims != lon.dims:
        return {lat.dims[0]: lat.values.astype(float).round(5), lon.dims[0]: lon.values.astype(float).round(5)}
    named = [x for name, x in along_one.items() if header_key(name) in map(header_key, ids)]
    if places := named or [x for x in along_one.values() if x.dtype.kind in "OSU"]:
        return {places[0].dims[0]: _labels(places[0])}
    others = [name for name in dataset.dims if name != time]
    raise InputError(
        f"{file.name} is a NetCDF file that does not say where its values are: {listing(others) or 'it'} has neither "
        "ids nor axes of latitude and longitude. Add the zones' ids as a coordinate, regrid it to latitude and "
        "longitude, or give a table with a row for each zone and period."
    )
