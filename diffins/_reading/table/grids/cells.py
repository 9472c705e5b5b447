"""The zones' shapes, from GeoJSON or a shapefile, and the cells of a grid that each zone takes its weather from."""

import io
import json
import os
import re
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...._common.errors import InputError, count, from_extra, listing
from ..sources import SHAPEFILE, ZIP, File, files_of, refuse_other_kinds
from ..table import header_key, label_of

DEGREES = "EPSG:4326"
# By the language byte of a dBase table's header.
_CODE_PAGES = {0x01: "cp437", 0x02: "cp850", 0x64: "cp852", 0x65: "cp866", 0x26: "cp866", 0x13: "cp932", 0x4D: "cp936"}
_CODE_PAGES |= {0x4E: "cp949", 0x4F: "cp950", 0x50: "cp874", 0x78: "cp950", 0x79: "cp949", 0x7A: "cp936", 0x7B: "cp932"}
_CODE_PAGES |= {0x7C: "cp874", 0x7D: "cp1255", 0x7E: "cp1256", 0xC8: "cp1250", 0xC9: "cp1251", 0xCA: "cp1254"}
_CODE_PAGES |= {0xCB: "cp1253", 0xCC: "cp1257"}


def transformed(points: np.ndarray, source: str, target: str, name: str) -> np.ndarray:
    """Rows of x and y, or of longitude and latitude."""
    rasterio, warp = (from_extra(x, "grids", f"The projection of {name}") for x in ("rasterio", "rasterio.warp"))
    try:
        with rasterio.Env():
            systems = (
                rasterio.CRS.from_epsg(4326) if x == DEGREES else rasterio.CRS.from_wkt(x) for x in (source, target)
            )
            found = np.column_stack(warp.transform(*systems, *points.T))
    except Exception as error:  # GDAL's have no public class
        fault = str(error)[:200]
    else:
        if np.isfinite(found).all():
            return found
        fault = "a point lies beyond its reach"
    raise InputError(
        f"{name}: the zones cannot be placed by its projection ({fault}). Check them, or save it in WGS 84."
    )


def file_of_shapes(path: Path) -> File:
    """The file itself, or the one shapefile of a zip or a folder."""
    if path.is_dir() or (path.is_file() and File(path).kind == ZIP):
        path = path / "*.[sS][hH][pP]"
    found = files_of(path, [])
    found = [file for file in found if not file.path.name.startswith("._")] or found  # macOS adds those
    if len(found) > 1:
        raise InputError(
            f"{path.parent} holds {listing(file.path.name for file in found)}. Name the one with the zones, as in "
            f"data.polygons={found[0].path}."
        )
    return found[0]


def features_of_shapefile(file: File) -> list[dict[str, Any]]:
    pyshp = from_extra("shapefile", "grids", f"{file.name} is a shapefile. Reading it")
    if (table := _beside(file, ".dbf")) is None:
        raise InputError(f"{file.name} needs {file.path.stem}.dbf beside it, which has the zones' ids. Copy that too.")
    try:
        # Latin-1 keeps the bytes, so that text in any encoding can be decoded afterwards.
        with pyshp.Reader(shp=io.BytesIO(file.read()), dbf=io.BytesIO(table), encoding="latin-1") as reader:
            pairs = list(zip(reader.iterShapes(), reader.iterRecords(deleted_as_None=True), strict=True))
    except (pyshp.ShapefileException, struct.error, ValueError, LookupError) as error:
        raise InputError(f"{file.name} cannot be read as a shapefile ({error}). Give a whole copy of it.") from None
    projection, encoding = ((_beside(file, suffix) or b"").decode("latin-1").strip() for suffix in (".prj", ".cpg"))
    named = re.sub(r"^8859-?", "iso8859-", encoding.removeprefix("ANSI "))  # as in UTF-8, 88591 or ANSI 1250
    # Many programs write UTF-8 whatever the table's header says.
    codecs = named, "utf-8", _CODE_PAGES.get(table[29], "cp1252")
    return [
        {
            "properties": {_decoded(key, codecs): _decoded(cell, codecs) for key, cell in record.as_dict().items()},
            "geometry": _in_degrees(shape, projection, file.name),
        }
        for shape, record in pairs
        if record is not None  # else it has been deleted
    ]


def _beside(file: File, suffix: str) -> bytes | None:
    return file.beside(file.path.stem + suffix) or file.beside(file.path.stem + suffix.upper())


def _decoded(cell: Any, codecs: Sequence[str]) -> Any:
    if not isinstance(cell, str):
        return cell
    for name in codecs:
        with suppress(UnicodeError, LookupError):
            return cell.encode("latin-1").decode(name)
    return cell


def _in_degrees(shape: Any, projection: str, name: str) -> dict[str, Any] | None:
    if not shape.points:
        return None
    if projection and not re.match(r'GEOGCS\["(GCS_)?WGS[ _](19)?84"', projection):
        shape.points = transformed(np.array(shape.points)[:, :2], projection, DEGREES, name).tolist()
    return shape.__geo_interface__


_ID = "id"


def read_polygons(
    path: str | os.PathLike, zones: Sequence[str], ids: Sequence[str], notes: list[str]
) -> dict[str, Any]:
    """Each zone's shapes as one MultiPolygon. Its id is the property named as in `ids`, or else the one that fits.

    With no `zones`, every shape is one, under such a property or else under its own id.
    """
    file = file_of_shapes(Path(path))
    try:
        is_shapefile = file.head.startswith(SHAPEFILE)
        features = features_of_shapefile(file) if is_shapefile else json.loads(file.read())["features"]
        properties = [{_ID: each.get(_ID)} | (each.get("properties") or {}) for each in features]
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError):
        if not file.head.lstrip().startswith((b"{", b"[")):
            refuse_other_kinds(file.head, file.name)
        raise InputError(f"{file.name} is neither a shapefile nor a GeoJSON FeatureCollection. Give one.") from None
    keys = dict.fromkeys(key for own in properties for key in own)
    labels = {key: ["" if own.get(key) is None else label_of(own[key]) for own in properties] for key in keys}
    if not zones:
        named = next((key for key in labels if header_key(key) in map(header_key, ids)), _ID)
        if not (zones := list(filter(None, labels.get(named, ())))):
            raise InputError(
                f"{file.name}: its shapes have no ids. Name the property that has them with data.weather_zone."
            )
    wanted, shapes = set(zones), dict[str, Any]()
    for zone, feature in zip(labels[_id_property(labels, wanted, ids, file.name)], features, strict=True):
        if zone in wanted and feature.get("geometry") is not None:
            shapes.setdefault(zone, {"type": "MultiPolygon", "coordinates": []})
            shapes[zone]["coordinates"] += _polygons_of(feature.get("geometry"), zone, file.name)
    if absent := [zone for zone in zones if zone not in shapes]:
        notes.append(f"{file.name} has no polygon for {count(len(absent), 'zone')}: {listing(absent)}.")
    return shapes


def _id_property(labels: dict[str, list[str]], zones: set[str], ids: Sequence[str], name: str) -> str:
    fitting = [key for key, own in labels.items() if zones & set(own)]
    named = [key for key in fitting if header_key(key) in map(header_key, ids)]
    if len({tuple(labels[key]) for key in named or fitting}) == 1:
        return (named or fitting)[0]
    if fitting:
        raise InputError(f"{name}: {listing(fitting)} all hold ids of zones. Name one with data.weather_zone.")
    examples = ", ".join(f"{key}={own[0]!r}" for key, own in list(labels.items())[:8] if own[0])
    raise InputError(
        f"{name}: no property holds the zones' ids, such as {min(zones)!r}. Its first feature has "
        f"{examples or 'none'}. Spell them alike, leading zeros too."
    )


def _polygons_of(geometry: Any, zone: str, name: str) -> list[Any]:
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind == "GeometryCollection":
        areas = (part for part in geometry.get("geometries", []) if "Polygon" in str(part.get("type")))
        return [polygon for part in areas for polygon in _polygons_of(part, zone, name)]
    if kind not in ("Polygon", "MultiPolygon") or not isinstance(geometry.get("coordinates"), list):
        raise InputError(f"{name}: the shape of {zone!r} is not a polygon. For points, use data.coordinates.")
    return [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]


_MOST_CELLS = 20_000_000
_LONE_CELL = 0.5  # degrees, for an axis that has one value
_COVERED = 0.95
_STRAIGHT = 0.05  # degrees
Project = Callable[[np.ndarray], np.ndarray]  # from rows of longitude and latitude to the x and y of a projected grid
AT_COORDINATES = (
    "Each value is that of the grid's cell that holds the zone's coordinates. Where that cell is masked, it is that "
    "of the nearest of the eight around it that is not."
)
OVER_POLYGONS = (
    "Each value is the mean of the grid's cells, weighted by the area that each shares with the zone's polygon. "
    "Masked cells are left out."
)


@dataclass
class GridCells:
    rows: np.ndarray  # each cell's position along the latitudes
    columns: np.ndarray
    is_inside: np.ndarray  # by zone
    is_doubtful: np.ndarray  # by zone: partly off the grid, or served by a neighbouring cell
    weights: sparse.csr_array | None = None  # (zones, cells), for polygons
    nearest: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # else (zones, 9), the best first

    def by_zone(self, values: np.ndarray) -> np.ndarray:
        """Reduce the values from (times, cells) to (times, zones)."""
        if self.weights is not None:
            is_known = ~np.isnan(values)
            total, weight = (self.weights @ part.T for part in (np.where(is_known, values, 0.0), 1.0 * is_known))
            return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0).T
        own = values[:, self.nearest[:, 0]]
        is_masked = np.isnan(own)
        for other in self.nearest.T[1:] if is_masked.any() else ():
            own = np.where(np.isnan(own), values[:, other], own)
        self.is_doubtful |= (is_masked & ~np.isnan(own)).any(axis=0) & self.is_inside
        return np.where(self.is_inside, own, np.nan)


def _edges(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's lower and upper edge, halfway to its neighbours."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([_LONE_CELL])
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError("The grid's latitudes or longitudes are not in order. Sort them.")
    before = centres - np.r_[steps[0], steps][: len(centres)] / 2
    after = centres + np.r_[steps, steps[-1]][: len(centres)] / 2
    return np.minimum(before, after), np.maximum(before, after)


def at_coordinates(lat: np.ndarray, lon: np.ndarray, coordinates: np.ndarray, project: Project | None) -> GridCells:
    lon = lon if project else np.unwrap(lon, period=360)
    (south, north), (west, east) = _edges(lat), _edges(lon)
    y, x = coordinates[:, 0], west.min() + (coordinates[:, 1] - west.min()) % 360
    width = np.cos(np.radians(y))  # of a step in x, against one in y
    if project:
        (x, y), width = project(coordinates[:, ::-1]).T, np.ones(len(y))
    is_inside = (y >= south.min()) & (y <= north.max()) & (x >= west.min()) & (x <= east.max())
    row, column = (pd.Index(axis).get_indexer(at, method="nearest") for axis, at in ((lat, y), (lon, x)))
    down, across = np.divmod([4, 0, 1, 2, 3, 5, 6, 7, 8], 3)
    rows = np.clip(row[:, None] + down - 1, 0, len(lat) - 1)
    columns = np.clip(column[:, None] + across - 1, 0, len(lon) - 1)
    distance = np.hypot(lat[rows] - y[:, None], (lon[columns] - x[:, None]) * width[:, None])
    distance[:, 0] = -1
    flat = np.take_along_axis(rows * len(lon) + columns, np.argsort(distance, kind="stable"), axis=1)
    cells, nearest = np.unique(flat, return_inverse=True)
    nearest = nearest.reshape(flat.shape)
    return GridCells(*np.divmod(cells, len(lon)), is_inside, np.zeros(len(y), bool), nearest=nearest)


def over_polygons(
    lat: np.ndarray, lon: np.ndarray, zones: Sequence[str], polygons: Mapping[str, Any], project: Project | None
) -> GridCells:
    shapely = from_extra("shapely", "grids", "data.polygons")
    (south, north), (west, east) = _edges(lat), _edges(lon if project else np.unwrap(lon, period=360))
    shapes = {number: _shape(shapely, zone, polygons[zone]) for number, zone in enumerate(zones) if zone in polygons}
    if project:  # a straight edge is curved on the map
        shapes = {n: shapely.transform(shapely.segmentize(shape, _STRAIGHT), project) for n, shape in shapes.items()}
        shapes = {number: shapely.make_valid(shape) for number, shape in shapes.items()}
        shapely.prepare(list(shapes.values()))
    windows = [
        (number, np.flatnonzero((north > bottom) & (south < top)), columns, turn)
        for number, shape in shapes.items()
        for left, bottom, right, top in shapely.bounds([shape] if project else _sides_of_the_date_line(shapely, shape))
        for turn in ((0,) if project else (-360, 0, 360))
        if len(columns := np.flatnonzero((east + turn > left) & (west + turn < right)))
    ]
    if (size := sum(len(rows) * len(columns) for _, rows, columns, _ in windows)) > _MOST_CELLS:
        raise InputError(f"The polygons span {size:,} cells, and the limit is {_MOST_CELLS:,}. Use a coarser grid.")

    entries, shared = [np.zeros((3, 0))], np.zeros(len(zones))
    for number, rows, columns, turn in windows:
        row, column = (each.ravel() for each in np.meshgrid(rows, columns))
        boxes = shapely.box(west[column] + turn, south[row], east[column] + turn, north[row])
        area = shapely.area(boxes) * (is_within := shapely.contains_properly(shapes[number], boxes))
        is_cut = ~is_within & shapely.intersects(shapes[number], boxes)
        area[is_cut] = shapely.area(shapely.intersection(boxes[is_cut], shapes[number]))
        shared[number] += area.sum() / shapes[number].area
        on_the_globe = area if project else area * np.cos(np.radians(lat[row]))
        entries.append(np.stack([on_the_globe, np.full(len(row), number), row * len(lon) + column])[:, area > 0])
    weights, zone, flat = np.concatenate(entries, axis=1)
    cells, cell = np.unique(flat.astype(int), return_inverse=True)
    matrix = sparse.csr_array((weights, (zone.astype(int), cell)), (len(zones), len(cells)))
    return GridCells(*np.divmod(cells, len(lon)), shared > 0, (shared > 0) & (shared < _COVERED), matrix)


def centroids(zones: Sequence[str], polygons: Mapping[str, Any]) -> np.ndarray:
    """Each zone's latitude and longitude."""
    shapely, found = from_extra("shapely", "grids", "data.polygons"), []
    for zone in zones:
        sides = _sides_of_the_date_line(shapely, _shape(shapely, zone, polygons[zone]))
        centre = max(sides, key=shapely.area).centroid
        found.append((centre.y, centre.x))
    return np.array(found)


def _shape(shapely: Any, zone: str, geometry: Any) -> Any:
    try:
        parts = [shapely.make_valid(part) for part in shapely.get_parts(shapely.geometry.shape(geometry))]
        shape = shapely.union_all(parts)
    except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(f"data.polygons: the shape of {zone!r} is damaged ({error}). Mend or remove it.") from None
    if not shape.area > 0 or max(map(abs, shape.bounds[1::2])) > 90 or max(map(abs, shape.bounds)) > 360:
        raise InputError(
            f"data.polygons: the shape of {zone!r} is not an area in degrees. "
            "Save it in WGS 84, longitude first, or give a shapefile with its .prj."
        )
    shapely.prepare(shape)
    return shape


def _sides_of_the_date_line(shapely: Any, shape: Any) -> list[Any]:
    """Apart, so that a zone with islands on both sides does not span the globe."""
    if shape.bounds[2] - shape.bounds[0] < 180:
        return [shape]
    parts = shapely.get_parts(shape)
    sides = [parts[shapely.bounds(parts)[:, 2] < 0], parts[shapely.bounds(parts)[:, 0] > 0]]
    is_in_two = all(map(len, sides)) and sum(map(len, sides)) == len(parts)
    return [shapely.union_all(side) for side in sides] if is_in_two else [shape]
