"""What kind of file some bytes are, by how they begin."""

import re

from ..._common.errors import InputError

HEAD = 4096  # bytes, which is enough to tell
PARQUET, STATA, NETCDF, ZIP, OLD_EXCEL = "Parquet", "Stata", "NetCDF", "zip", "Excel 97"
GEOTIFF = "GeoTIFF"
SHAPEFILE = b"\x00\x00\x27\x0a"  # how one begins
COMPRESSED = ("gzip", "bz2", "lzma")  # as their modules are named

_READABLE = {
    PARQUET: rb"PAR1",
    STATA: rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    NETCDF: rb"CDF[\x01\x02\x05]|\x89HDF\r\n",
    GEOTIFF: rb"II[*+]\x00|MM\x00[*+]",
    ZIP: rb"PK(\x03\x04|\x05\x06)",
    OLD_EXCEL: rb"\xd0\xcf\x11\xe0",
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "lzma": rb"\xfd7zXZ\x00",
}
_EXPORT = "Export its table as CSV."
_TO_NETCDF = "Convert it to NetCDF."
_TEXT = rb"(\xef\xbb\xbf)?\s*"
_OTHERS = {
    rb"%PDF-": ("a PDF document", "Download the table itself, as CSV or Excel."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image", "Give the table itself, as CSV or Excel."),
    rb"GRIB...[\x00-\x02]": ("a GRIB file", _TO_NETCDF),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", _TO_NETCDF),
    rb"SQLite format 3\x00": ("an SQLite database or a GeoPackage", _EXPORT),
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"\$FL[23]@": ("an SPSS file", _EXPORT),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _EXPORT),
    rb"RD[XA][23]\n|X\n\x00\x00\x00": ("an R data file", "Save its table with write.csv."),
    rb"MATLAB \d": ("a MATLAB file", _EXPORT),
    SHAPEFILE: ("a shapefile", "Export its table as CSV. Zones' shapes go in data.polygons."),
    rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\x00": ("a dBase table", _EXPORT),
    rb"ARROW1|FEA1": ("a Feather file", "Save it as Parquet."),
    rb"\x80[\x02-\x05]": ("a Python pickle", "Save its table as Parquet or CSV."),
    rb"\x93NUMPY": ("a NumPy array", "Save it as a table with named columns, in Parquet or CSV."),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": ("a 7z, RAR, zstd or tar archive", "Unpack it first."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file itself with git lfs pull."),
    rb"\{\\rtf": ("a word processor's document", _EXPORT),
    _TEXT + rb"<(?i:!doctype html|html|table)[\s>]": ("a web page", "Download the table itself, as CSV or Excel."),
    _TEXT + rb"<\?xml": ("an XML file", _EXPORT),
    _TEXT + rb'(\[\s*)?\{\s*"[^"\n]*"\s*:': ("a JSON file", f"{_EXPORT} Zones' shapes go in data.polygons."),
    _TEXT + rb'CHARSET="|AXIS-VERSION="': ("a PC-Axis file", _EXPORT),
}


def kind_of(head: bytes) -> str | None:
    """One of the kinds that can be read, or None for text and all else."""
    return next((kind for kind, mark in _READABLE.items() if re.match(mark, head)), None)


def refuse_other_kinds(head: bytes, name: str) -> None:
    for mark, (kind, remedy) in _OTHERS.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"{name} is {kind}, which diffins does not read. {remedy}")


def not_a_table(name: str) -> InputError:
    return InputError(f"{name} is a binary file of an unknown kind, not a text table. Save it as CSV or Parquet.")
