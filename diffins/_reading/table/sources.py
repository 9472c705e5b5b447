"""The files that a source stands for, and the kind of each. A source is a file, a list, a folder, a glob or a zip.

Each limit on their size is checked before the memory is taken.
"""

import fnmatch
import glob
import importlib
import io
import itertools
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, TypeAlias

import pandas as pd
import psutil

from ..._common.errors import InputError, count, listing
from ..._settings.group import as_tuple

HEAD = 4096  # bytes, which is enough to tell
PARQUET, STATA, NETCDF, ZIP, OLD_EXCEL = "Parquet", "Stata", "NetCDF", "zip", "Excel 97"
GEOTIFF, WEB_PAGE = "GeoTIFF", "HTML"
SHAPEFILE = b"\x00\x00\x27\x0a"  # how one begins
COMPRESSED = ("gzip", "bz2", "lzma")  # as their modules are named

_TEXT = rb"(\xef\xbb\xbf)?\s*"
_READABLE = {
    PARQUET: rb"PAR1",
    STATA: rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    NETCDF: rb"CDF[\x01\x02\x05]|\x89HDF\r\n",
    GEOTIFF: rb"II[*+]\x00|MM\x00[*+]",
    ZIP: rb"PK(\x03\x04|\x05\x06)",
    OLD_EXCEL: rb"\xd0\xcf\x11\xe0",
    WEB_PAGE: _TEXT + rb"<(?i:!doctype html|html|table|meta|style|div)[\s>]",
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "lzma": rb"\xfd7zXZ\x00",
}
_EXPORT = "Export its table as CSV."
_TO_NETCDF = "Convert it to NetCDF."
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


MOST_FILES = 100_000
_COPIES_OF_TEXT = 6  # at the peak of reading it
_BYTES_PER_ROW = 120  # of a dated table, likewise
# Real tables shrink by up to about fifty times. A small archive may do better, and does no harm.
_MOST_RATIO, _SMALL = 300, 200_000_000


def most_bytes(packed: int | None = None) -> int:
    """Give the largest size of text, or of what an archive of `packed` bytes unpacks to."""
    most = machine_memory() // _COPIES_OF_TEXT
    return most if packed is None else min(most, max(_SMALL, _MOST_RATIO * packed))


def refuse_too_many_bytes(name: str, size: int, packed: int | None = None) -> None:
    if size <= most_bytes(packed):
        return
    if size > most_bytes():
        limit = f"{most_bytes() / 1e9:.1f} GB, a sixth of this machine's memory"
        raise InputError(f"{name} holds more than the limit of {limit}. Keep fewer rows, or save them as Parquet.")
    raise InputError(
        f"{name} unpacks to more than the limit of {_MOST_RATIO} times its size. If it is sound, unpack it yourself."
    )


def refuse_too_many_rows(name: str, rows: int) -> None:
    if rows > (most := machine_memory() // _BYTES_PER_ROW):
        raise InputError(
            f"{name} has {rows:,} rows, and the limit is {most:,}, at {_BYTES_PER_ROW} bytes of this machine's memory "
            "for each. Keep only the places and months that you need."
        )


def refuse_too_many_files(name: str, files: int) -> None:
    if files > MOST_FILES:
        raise InputError(f"{name} holds more than the limit of {MOST_FILES:,} files. Join them into fewer.")


def machine_memory() -> int:
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(psutil.virtual_memory().total, int(limit)) if limit.isdigit() else psutil.virtual_memory().total


Source: TypeAlias = pd.DataFrame | str | os.PathLike | Sequence[pd.DataFrame | str | os.PathLike]

SUFFIX = re.compile(r"(?i)(\.(csv|tsv|txt|tab|dat|xls[xmb]?|ods|parquet|pq|dta|nc4?|cdf|tiff?|zip|gz|bz2|xz|snappy))+$")
_TIFF = re.compile(r"(?i)\.tiff?(\.(gz|bz2|xz))?$")
_ABOUT_THE_DATA = re.compile(r"(?i)(read_?me|licen[cs]e|citation|metadata)\b")
_HIDDEN = (".", "~$", "__MACOSX", "_SUCCESS", "_metadata", "_common_metadata", "_temporary")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENT_PARTS = {"word/document.xml", "ppt/presentation.xml"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


@dataclass(frozen=True)
class File:
    path: Path  # as the user knows it. That of a zip's member goes on from the zip's own
    archive: zipfile.ZipFile | None = None
    member: zipfile.ZipInfo | None = None
    only_first: int | None = None  # bytes of text, for a first look

    @property
    def name(self) -> str:
        return str(self.path)

    @property
    def size(self) -> int:
        return self.member.file_size if self.member else self.path.stat().st_size

    @cached_property
    def compression(self) -> str | None:
        with self._stored() as stored:
            return kind if (kind := kind_of(stored.read(HEAD))) in COMPRESSED else None

    @cached_property
    def head(self) -> bytes:
        with self._unpacked() as content:
            return content.read(HEAD)

    @property
    def kind(self) -> str | None:
        return kind_of(self.head)

    @property
    def is_grid(self) -> bool:
        return self.kind in (NETCDF, GEOTIFF)

    @property
    def is_on_disk(self) -> bool:
        """Whether a library may open it by its path, and read only the parts that it needs."""
        return not self.member and not self.compression and self.path.is_file()

    @property
    def first_rows(self) -> "File":
        """Enough of a text file to find its header."""
        return replace(self, only_first=20_000)

    def read(self) -> bytes:
        with self._unpacked() as content:
            if self.only_first and self.kind is None and b"\0" not in self.head:
                return content.read(self.only_first) + content.readline(self.only_first)
            if not self.compression:
                refuse_too_many_bytes(self.name, self.size)
                return content.read()
            whole, most = io.BytesIO(), most_bytes(self.size)
            while whole.tell() <= most and (piece := content.read(2**24)):
                whole.write(piece)
            refuse_too_many_bytes(self.name, whole.tell(), self.size)
            return whole.getvalue()

    def beside(self, name: str) -> bytes | None:
        """Read another file of the same folder, in a zip too, if it is there."""
        path = self.path.with_name(name)
        if not (self.archive and self.member):
            return File(path).read() if path.is_file() else None
        member = self.archive.NameToInfo.get(str(PurePosixPath(self.member.filename).with_name(name)))
        return File(path, self.archive, member).read() if member else None

    @cached_property
    def _piped(self) -> bytes:
        return self.path.read_bytes()  # a pipe can be read only once

    @contextmanager
    def _stored(self) -> Iterator[IO[bytes]]:
        with _reading(self.name):
            if self.archive and self.member:
                stored = self.archive.open(self.member)
            else:
                stored = self.path.open("rb") if self.path.is_file() else io.BytesIO(self._piped)
            with stored:
                yield stored

    @contextmanager
    def _unpacked(self) -> Iterator[IO[bytes]]:
        with self._stored() as stored:
            yield importlib.import_module(self.compression).open(stored) if self.compression else stored


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be read ({error}). Give a whole, readable copy of it.") from None


def source_name(source: Source | None) -> str:
    if source is None:
        return "synthetic"
    has_frames = any(isinstance(part, pd.DataFrame) for part in as_tuple(source))
    return "DataFrame" if has_frames else Path(full_name(source)).name


def full_name(source: Source) -> str:
    first, *others = _paths(source)
    return f"{first} and {count(len(others), 'other file')}" if others else str(first)


def _paths(source: Source) -> list[Path]:
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(paths, Sequence) or not paths or not all(isinstance(x, str | os.PathLike) for x in paths):
        raise InputError(f"A table is a DataFrame, a path or a list of paths, and not this {type(source).__name__}.")
    return [Path(path) for path in paths]


def files_of(source: Source, notes: list[str]) -> list[File]:
    found = {file.path: file for path in _paths(source) for file in _files_at(path, notes)}
    refuse_too_many_files(full_name(source), len(found))
    return list(found.values())


def _files_at(path: Path, notes: list[str]) -> list[File]:
    with _reading(str(path)):
        if path.is_dir():
            below = (each for each in path.rglob("*") if each.is_file())
            files = _tables_among([File(each) for each in _sorted(below, path)], path, notes)
        elif path.exists():
            files = [File(path)]
        elif archive := next((parent for parent in path.parents if parent.is_file()), None):
            return _members(File(archive), path.relative_to(archive).as_posix(), notes)
        elif re.search(r"[*?\[]", str(path)):
            matches = (Path(each) for each in glob.iglob(str(path), recursive=True))  # noqa: PTH207
            files = [File(each) for each in _sorted(filter(Path.is_file, matches), path)]
            if not files:
                raise InputError(f"No file matches {path}. Check the pattern.")
        else:
            raise FileNotFoundError
    return [member for file in files for member in _members(file, None, notes)]


def _sorted(paths: Iterator[Path], source: Path) -> list[Path]:
    found = sorted(itertools.islice(paths, MOST_FILES + 1))
    refuse_too_many_files(str(source), len(found))
    return found


def sidecar_names(tiff: str) -> list[str]:
    """Name the files in which GDAL looks for a GeoTIFF's scale, unit and place."""
    unpacked = re.sub(r"(?i)\.(gz|bz2|xz)$", "", tiff)
    return [f"{unpacked}.aux.xml", f"{PurePath(unpacked).stem}.tfw"]


def _tables_among(files: list[File], folder: PurePath, notes: list[str]) -> list[File]:
    files = [file for file in files if not any(x.startswith(_HIDDEN) for x in file.path.relative_to(folder).parts)]
    tables = [file for file in files if SUFFIX.search(file.path.name) and not _ABOUT_THE_DATA.match(file.path.name)]
    # GeoTIFFs come with lists and statistics beside them, and tables with a picture.
    are_tiffs = 2 * sum(bool(_TIFF.search(file.path.name)) for file in tables) > len(tables)
    tables = [file for file in tables if bool(_TIFF.search(file.path.name)) == are_tiffs]
    if not files:
        raise InputError(f"{folder} holds no files. Check the path.")
    used = {each for file in tables for each in (file.path.name, *sidecar_names(file.path.name) * are_tiffs)}
    if tables and (others := sorted({file.path.name for file in files} - used)):
        kind = "GeoTIFF" if are_tiffs else "table"
        notes.append(f"{folder}: left out {listing(others, 4)}, not named like a {kind}.")
    return tables or files


def _members(file: File, pattern: str | None, notes: list[str]) -> list[File]:
    """List the files of a zip. Any other file is its own one member."""
    if file.kind != ZIP or not file.is_on_disk:
        if pattern:
            raise InputError(f"{file.path / pattern} does not exist. Check the path.")
        return [file]
    with _reading(file.name):
        archive = zipfile.ZipFile(file.path)
    names = set(archive.namelist())
    if _DOCUMENT_PARTS & names:
        raise InputError(f"{file.name} is a Word or PowerPoint document, which diffins does not read. Give its table.")
    if _WORKBOOK_PARTS & names:
        archive.close()
        return [file]
    refuse_too_many_files(file.name, len(names))
    stored = sorted((member for member in archive.infolist() if not member.is_dir()), key=lambda x: x.filename)
    members = [File(file.path / member.filename.lstrip("/"), archive, member) for member in stored]
    if pattern:
        chosen = [each for each, member in zip(members, stored, strict=True) if _is_within(member.filename, pattern)]
        if not chosen:
            raise InputError(f"{file.name} holds no {pattern}. It holds {listing(sorted(names))}.")
    else:
        chosen = _tables_among(members, file.path, notes)
    if any(each.member and each.member.flag_bits & 1 for each in chosen):
        raise InputError(f"{file.name} is locked with a password. Unpack it first.")
    refuse_too_many_bytes(file.name, sum(each.size for each in chosen), file.size)
    return chosen


def _is_within(member: str, pattern: str) -> bool:
    return member == pattern or fnmatch.fnmatchcase(member, pattern) or PurePosixPath(member).is_relative_to(pattern)
