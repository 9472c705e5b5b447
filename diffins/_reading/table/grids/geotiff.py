"""GeoTIFF files. Only the names of files and bands give their variable and date, as in chirps-v2.0.2001.06.1."""

import datetime
import itertools
import os
import re
import uuid
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._common.errors import InputError, count, from_extra
from ...quantities import role_of
from ..sources import SUFFIX, File, sidecar_names
from ..table import header_key
from .field import Field, Read, Where

_YEAR = r"(?<!\d)(?P<year>(?:18|19|20|21)\d\d)"
_PART = r"[-_. ]?(?P<word>d(?:ek(?:ad)?|k)?|pentad|pt|p(?!\d\d))[-_]?"
_END = r"(?!\d)"
# The most exact come first.
_FORMS = tuple(
    re.compile(f"(?i){form}{_END}")
    for form in (
        rf"{_YEAR}(?P<month>[01]\d)(?P<number>[0-3]\d)",
        rf"{_YEAR}[-_./]?(?P<month>[01]?\d){_PART}(?P<number>\d\d?)",
        rf"{_YEAR}(?P<mark>[-_./])(?P<month>[01]?\d)(?P=mark)(?P<number>\d\d?)(?![a-su-z])",
        rf"(?P<word>doy|(?<![a-z])[ax])?{_YEAR}(?P<mark>[-_./](?:doy)?)?(?P<day>[0-3]\d\d)(?:0{{6}})?(?![a-z])",
        rf"{_YEAR}{_PART}(?P<number>\d\d?)",
        rf"{_YEAR}[-_./]?m?(?P<month>\d\d|(?<!\d)\d)(?![a-z])",
        rf"{_YEAR}(?![a-z])",
    )
)
_PARTS = {"dekad": (3, 10), "pentad": (6, 5)}  # how many a month has, and the days of all but its last
REMEDY = "Name each file by its first day, as in rain.2001-06-21.tif."


def date_in(name: str) -> re.Match[str] | None:
    return next(filter(None, (form.search(name) for form in _FORMS)), None)


def first_days(found: Sequence[re.Match[str]], names: Sequence[str], variable: str) -> list[datetime.datetime]:
    """Give the first day of each band of one variable.

    Only all its names together show whether a number counts days, pentads or dekads.
    """
    parts = [{key: text for key, text in match.groupdict().items() if text} for match in found]
    # Seven bare digits are a day of the year, unless all are a month and a part of it.
    if len(parts) > 1 and all(own.keys() == {"year", "day"} and _is_part_of_month(own["day"]) for own in parts):
        parts = [{"year": own["year"], "month": own["day"][:2], "number": own["day"][2]} for own in parts]
    kind, days = _what_is_counted(parts, variable), []
    for own, name in zip(parts, names, strict=True):
        try:
            days.append(_first_day(own, kind))
        except ValueError:
            raise InputError(f"{name}: its name does not give a day, a month or a part of one. {REMEDY}") from None
    return days


def _is_part_of_month(digits: str) -> bool:
    return bool(re.fullmatch(r"(0[1-9]|1[0-2])[1-6]", digits))


def _what_is_counted(parts: list[dict[str, str]], name: str) -> str:
    """CHIRPS writes its days with two digits, and its pentads and dekads with one. Days would run past 6."""
    numbers = [own["number"] for own in parts if "number" in own and "month" in own]
    most, word = max(map(int, numbers), default=0), parts[0].get("word", "").casefold()
    said = re.search(r"dekad|pentad|week", name.casefold())
    if said and (said[0] in _PARTS or not numbers) and most <= 6:
        return said[0]
    if word.startswith("p"):
        return "pentad"
    if word.startswith(("dk", "dek")):
        return "dekad"
    months = {(own["year"], own.get("month")) for own in parts}
    are_parts = all(len(number) == 1 for number in numbers) or len(months) > 1
    return "day" if not numbers or not are_parts or most > 6 else "pentad" if most > 3 else "dekad"


def _first_day(parts: dict[str, str], kind: str) -> datetime.datetime:
    year, counts = int(parts["year"]), [int(parts[key]) for key in ("month", "number") if key in parts]
    if "day" in parts:
        return datetime.datetime.strptime(f"{year} {parts['day']}", "%Y %j")
    if kind == "dekad" and len(counts) == 1:  # of the year
        counts = [(counts[0] + 2) // 3, (counts[0] - 1) % 3 + 1]
    # Years have 72 pentads or 73, and weeks start on various days.
    if len(counts) == 1 and (kind != "day" or "number" in parts):
        raise ValueError
    month, number = [*counts, 1, 1][:2]
    most, length = _PARTS.get(kind, (31, 1))
    if number > most:
        raise ValueError
    return datetime.datetime(year, month, 1 + length * (number - 1))


_RAIN_PRODUCTS = re.compile(r"chirps?(?![a-z])|imerg|tamsat|persiann|cmorph|mswep|(?<![a-z])(rfe|arc2)(?![a-z])")
_QUANTITIES = {"fpar", "lai", "lst", "pet", "et", "eto", "soil", "anom", "anomaly"}


def without_date(name: str, date: re.Match[str]) -> str:
    """Nor the other long numbers, such as a last day or the time at which it was made, nor folders of years."""
    rest = re.sub(r"(?<![^/])\d+/", "", name.replace(date[0], " "))
    rest = re.sub(r"(19|20)\d\d([-_.])\d\d\2\d\d|\d{4,}", " ", rest)
    return re.sub(r"[-_./ ]{2,}|[/ ]", "_", rest).strip("-_.")


def described(name: str) -> str:
    return f"{name} precipitation" if _RAIN_PRODUCTS.search(header_key(name)) else name


def renamed(names: Collection[str], wanted: Sequence[str]) -> dict[str, str]:
    """Each name, or the wanted one that it stands for."""
    found = {name: name for name in names}
    for want in wanted:
        if header_key(want) in map(header_key, names) or re.search(r"[*?\[]", want):
            continue
        fitting = [name for name in names if _words(want) <= _words(name)]
        if not fitting and len(names) == len(wanted) == 1:
            fitting = [name for name in names if not _is_something_else(name, want)]
        found |= dict.fromkeys(fitting, want)
    return found


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", header_key(name)))


def _is_something_else(name: str, wanted: str) -> bool:
    if (role := role_of(described(name))[0]) == "rain":
        return role_of(wanted)[0] != "rain"
    return role != "none" or bool(_words(name) & _QUANTITIES)


_USUAL_NODATA = -9999  # CHIRPS has it over the sea, and does not say so
_IMERG_NODATA = 29999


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
    is_unscaled_imerg: bool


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
            path = file.path.resolve() if file.is_on_disk else _in_memory(file, rasterio.MemoryFile, stack)
            dataset = stack.enter_context(rasterio.open(path, driver="GTiff"))
        yield dataset


def _in_memory(file: File, memory_file: Any, stack: ExitStack) -> str:
    """Unpack a file with its sidecars into a folder in GDAL's memory, and give its path there."""
    folder, name = uuid.uuid4().hex, "grid.tif"
    for own, there in zip(sidecar_names(file.path.name), sidecar_names(name), strict=True):
        if content := file.beside(own):
            stack.enter_context(memory_file(content, dirname=folder, filename=there))
    return stack.enter_context(memory_file(file.read(), dirname=folder, filename=name)).name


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
    """Find a band's date and name, from the file's name, or else the folders that it lies in.

    One of several bands speaks for itself first.
    """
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
    attributes["is_unscaled_imerg"] = packing.is_unscaled_imerg
    if packing.valid_range:
        attributes["valid_range"] = np.multiply(packing.valid_range, packing.scale) + packing.offset
    remark = f"{name!r} is read from {count(len(stack), 'grid')}. The last, {last.name}, starts on {date:%Y-%m-%d}."
    times, bands = pd.DatetimeIndex(list(stack)).as_unit("ns"), list(stack.values())
    return TiffField(
        first.file, name, attributes, "time", times, space, projection=projection, remarks=(remark,), bands=bands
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
    fills, valid_range = (numbers("_fillvalue"), numbers("valid_range")) if is_packed else ((), ())
    is_imerg = is_packed and "imerg" in file.name.casefold()
    return Packing(unit, scale, offset, fills + (_IMERG_NODATA,) * is_imerg, valid_range, is_imerg and scale == 1)
