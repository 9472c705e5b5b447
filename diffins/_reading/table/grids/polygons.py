"""The zones' shapes in degrees, from a GeoJSON file or a shapefile, and changes between systems of coordinates."""

import io
import json
import os
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...._common.errors import InputError, count, from_extra, listing
from ..kinds import SHAPEFILE, ZIP, kind_of, refuse_other_kinds
from ..labels import label_of
from ..sources import File, files_of
from ..table import header_key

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
    if path.is_dir() or (path.is_file() and kind_of(File(path).head) == ZIP):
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
