"""GeoTIFF files, whose bands are stacked in time by the dates in their names."""

import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._common.errors import InputError, count, from_extra
from ..sources import SUFFIX, File
from ..table import header_key
from .dated_names import REMEDY, date_in, first_days
from .field import Field, Read, Where
from .tiff_variables import described, renamed, without_date

_USUAL_NODATA = -9999  # CHIRPS has it over the sea, and does not say so


class Grid(NamedTuple):
    transform: Any
    shape: tuple[int, int]
    projection: str | None


class Packing(NamedTuple):
    """What a band says of its values."""

    unit: str
    scale: float
    offset: float
    fills: tuple[float, ...]
    valid_range: tuple[float, ...]


class Band(NamedTuple):
    file: File
    number: int
    grid: Grid
    packing: Packing
    description: str  # where its file has several

    @property
    def name(self) -> str:
        return f"{self.file.name}, band {self.description!r}" if self.description else self.file.name


@dataclass(frozen=True, kw_only=True)
class TiffField(Field):
    bands: Sequence[Band]  # one for each time

    def name_at(self, time: pd.Timestamp) -> str:
        return self.bands[self.times.get_loc(time)].name

    def readers(self, stretches: list[np.ndarray], where: Where) -> Iterator[Iterable[Read]]:
        return map(self._by_file, stretches)

    def _by_file(self, steps: np.ndarray) -> Iterator[Read]:
        for file, bands in itertools.groupby((self.bands[step] for step in steps), lambda band: band.file):
            with _opened(file) as dataset:
                yield partial(_window, dataset, list(bands))


def _window(dataset: Any, bands: list[Band], window: dict[str, slice]) -> np.ndarray:
    spans, packing = tuple((span.start, span.stop) for span in window.values()), bands[0].packing
    with _refusing_damage(bands[0].file):
        stored = dataset.read([band.number for band in bands], window=spans, masked=True)
    values = stored.astype(float).filled(np.nan)
    values[np.isin(values, [*packing.fills, _USUAL_NODATA])] = np.nan
    return values * packing.scale + packing.offset


@contextmanager
def _refusing_damage(file: File) -> Iterator[Any]:
    rasterio = from_extra("rasterio", "grids", f"{file.name} is a GeoTIFF file. Reading it")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield rasterio
    except rasterio.errors.RasterioError as error:
        reason = str(error.__cause__ or error)[:200]
        raise InputError(f"{file.name} cannot be read as GeoTIFF ({reason}). Give a whole copy of it.") from None


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    with ExitStack() as stack:
        # Without that setting, GDAL lists the whole folder for each of its files.
        with _refusing_damage(file) as rasterio, rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True):
            # An absolute path, so that the library cannot take a name for an address.
            path = (
                file.path.resolve() if file.is_on_disk else stack.enter_context(rasterio.MemoryFile(file.read())).name
            )
            dataset = stack.enter_context(rasterio.open(path, driver="GTiff"))
        yield dataset


def fields_of_tiffs(files: list[File], wanted: Sequence[str]) -> list[Field]:
    """A variable whose name has one of the `wanted` names in it takes that name."""
    bands = [band for file in files for band in _bands(file)]
    top = Path(os.path.commonpath([file.path.absolute().parent for file in files]))
    while top.name.isdecimal():  # a year or a month, which may be part of the date
        top = top.parent
    found, names = zip(*(_date_and_name(band, top) for band in bands), strict=True)
    new_names = renamed(set(names), wanted)
    stacks: dict[tuple[str, Grid, Packing], dict[pd.Timestamp, Band]] = {}
    for name, numbers in pd.Series(names).groupby([new_names[name] for name in names]).indices.items():
        own = [bands[number] for number in numbers]
        days = first_days([found[n] for n in numbers], [band.name for band in own], f"{top.name} {names[numbers[0]]}")
        for band, day in zip(own, map(pd.Timestamp, days), strict=True):
            if (other := stacks.setdefault((name, band.grid, band.packing), {}).setdefault(day, band)) is not band:
                raise InputError(
                    f"{other.name} and {band.name} both give {name!r} for {day:%Y-%m-%d}, by their names. If they are "
                    f"tiles or copies, join them or keep one. {REMEDY}"
                )
    return [_field(name, stack) for (name, _, _), stack in stacks.items()]


def _date_and_name(band: Band, top: Path) -> tuple[re.Match[str], str]:
    """From the file's name, or else the folders that it lies in. One of several bands speaks for itself first."""
    path = SUFFIX.sub("", band.file.path.absolute().relative_to(top).as_posix())
    if not (date := date_in(band.description) or date_in(path.rpartition("/")[2]) or date_in(path)):
        raise InputError(f"{band.name} is a GeoTIFF grid with no date in its name. {REMEDY}")
    return date, without_date(band.description, date) or without_date(path, date) or top.name


def _field(name: str, stack: dict[pd.Timestamp, Band]) -> Field:
    first, (date, last) = stack[min(stack)], max(stack.items())
    (transform, (height, width), projection), packing = first.grid, first.packing
    space = {
        "y": (transform.f + transform.e * (np.arange(height) + 0.5)).round(5),
        "x": (transform.c + transform.a * (np.arange(width) + 0.5)).round(5),
    }
    attributes: dict[str, Any] = {"history": "", "units": packing.unit, "long_name": described(name)}
    if packing.valid_range:
        attributes["valid_range"] = np.multiply(packing.valid_range, packing.scale) + packing.offset
    remark = f"{name!r} is read from {count(len(stack), 'grid')}. The last, {last.name}, starts on {date:%Y-%m-%d}."
    return TiffField(
        file=first.file,
        name=name,
        attributes=attributes,
        time="time",
        times=pd.DatetimeIndex(list(stack)).as_unit("ns"),
        space=space,
        projection=projection,
        remarks=(remark,),
        bands=list(stack.values()),
    )


def _bands(file: File) -> list[Band]:
    with _opened(file) as dataset:
        grid = _grid(dataset, file)
        return [
            Band(file, number, grid, _packing(dataset, number, file), (text or f"band{number}") * (dataset.count > 1))
            for number, text in enumerate(dataset.descriptions, 1)
        ]


def _grid(dataset: Any, file: File) -> Grid:
    transform, crs = dataset.transform, dataset.crs
    if transform.b or transform.d:
        raise InputError(f"{file.name} is a rotated grid. Warp it so that north is up.")
    projection = crs.to_wkt() if crs and crs.is_projected else None
    left, bottom, right, top = map(abs, dataset.bounds)
    if transform.is_identity or (not projection and (max(bottom, top) > 100 or max(left, right) > 370)):
        raise InputError(f"{file.name} does not say where on the globe it lies. Save it as a GeoTIFF with its CRS.")
    return Grid(transform, dataset.shape, projection)


def _packing(dataset: Any, number: int, file: File) -> Packing:
    """GDAL's own fields, or else the tags that a file has kept from NetCDF or HDF."""
    tags = {header_key(key): text for key, text in (dataset.tags() | dataset.tags(number)).items()}

    def numbers(key: str, default: str = "") -> tuple[float, ...]:
        try:
            return tuple(map(float, re.findall(r"[^\s,{}\[\]]+", tags.get(key) or default)))
        except ValueError:
            raise InputError(f"{file.name} has {tags[key]!r} as its {key}, which is no number. Correct it.") from None

    scale, offset = dataset.scales[number - 1], dataset.offsets[number - 1]
    is_packed = "int" in dataset.dtypes[number - 1]  # a file of decimals may keep the tags after it is unpacked
    if is_packed and (scale, offset) == (1, 0):
        scale, offset = numbers("scale_factor", "1")[0], numbers("add_offset", "0")[0]
    unit = dataset.units[number - 1] or tags.get("units") or tags.get("unit", "")
    return Packing(unit, scale, offset, *((numbers("_fillvalue"), numbers("valid_range")) if is_packed else ((), ())))
