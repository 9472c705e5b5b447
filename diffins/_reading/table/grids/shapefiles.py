"""A shapefile as GeoJSON features in degrees. It may lie in a zip or a folder."""

import io
import re
import struct
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...._common.errors import InputError, from_extra, listing
from ..kinds import ZIP, kind_of
from ..sources import File, files_of
from .projections import DEGREES, transformed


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
    return [
        {
            "properties": {_decoded(key, encoding): _decoded(cell, encoding) for key, cell in record.as_dict().items()},
            "geometry": _in_degrees(shape, projection, file.name),
        }
        for shape, record in pairs
        if record is not None  # else it has been deleted
    ]


def _beside(file: File, suffix: str) -> bytes | None:
    for spelling in (suffix, suffix.upper()):
        path = file.path.with_suffix(spelling)
        if file.archive and file.member:
            member = file.archive.NameToInfo.get(str(PurePosixPath(file.member.filename).with_suffix(spelling)))
            if member:
                return File(path, file.archive, member).read()
        elif path.is_file():
            return File(path).read()
    return None


def _decoded(cell: Any, encoding: str) -> Any:
    """A .cpg file names the encoding, as in UTF-8, 88591 or ANSI 1250. Without one, text is UTF-8 or else Western."""
    if not isinstance(cell, str):
        return cell
    for name in (re.sub(r"^8859-?", "iso8859-", encoding.removeprefix("ANSI ")), "utf-8", "cp1252"):
        with suppress(UnicodeError, LookupError):
            return cell.encode("latin-1").decode(name)
    return cell


def _in_degrees(shape: Any, projection: str, name: str) -> dict[str, Any] | None:
    if not shape.points:
        return None
    if projection and not re.match(r'GEOGCS\["(GCS_)?WGS[ _](19)?84"', projection):
        shape.points = transformed(np.array(shape.points)[:, :2], projection, DEGREES, name).tolist()
    return shape.__geo_interface__
