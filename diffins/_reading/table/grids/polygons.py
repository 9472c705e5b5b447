"""The zones' shapes, from a GeoJSON file or a shapefile."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...._common.errors import InputError, count, listing
from ..kinds import SHAPEFILE, refuse_other_kinds
from ..labels import label_of
from ..table import header_key
from .shapefiles import features_of_shapefile, file_of_shapes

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
