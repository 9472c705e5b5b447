"""A result folder's files and its manifest, whatever kind of result it holds."""

import hashlib
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
import pandas as pd

from .. import __version__
from .._common.errors import InputError
from .._reading.table import csv_bytes
from .._settings import Group

FORMAT_VERSION = 4
MANIFEST = "run.json"
REPORT = "report.html"
VALIDATION = "validation.json"
TERMS = "terms"
WORK = "unfinished"
READY = Path(WORK, "ready")  # a finished result whose files have not all been moved into place


Content = bytes | Callable[[BinaryIO], object]  # a large file writes itself, so that it is never whole in memory


def checksum(name: str, content: bytes | Path) -> str:
    running, is_text = hashlib.sha256(), not name.endswith((".npz", ".xlsx"))
    with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as file:
        while piece := file.read(2**24):
            # Version control may change a text file's line endings, which changes nothing in it.
            running.update((piece + file.readline()).replace(b"\r\n", b"\n") if is_text else piece)
    return running.hexdigest()


def write_to(file: BinaryIO, content: Content) -> None:
    if isinstance(content, bytes):
        file.write(content)
    else:
        content(file)


def read_npz(source: bytes | Path, without: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    with (
        io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        return {name: archive[name] for name in archive if name not in without}


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


def manifest_for(kind: str, sums: Mapping[str, str], **facts: Any) -> bytes:
    head = {"format_version": FORMAT_VERSION, "kind": kind, "diffins": __version__}
    return json_bytes({**head, **facts, "files": sums})


def write_whole(path: Path, content: Content) -> None:
    """Write a file. After a crash or a full disk, `path` holds either its old content or all of the new."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    with writing(path), ExitStack() as cleaning:
        with draft.open("wb") as file:
            cleaning.callback(draft.unlink, missing_ok=True)
            write_to(file, content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Tell of any failure of the disk as one to write there."""
    try:
        yield
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written: {error.strerror or error}. No earlier result was changed. Free some space "
        "or choose another place with out=."
    )


class Contents:
    """The files of a result, on disk or still in memory. Each is checked against the manifest as it is read."""

    def __init__(self, source: Path | Mapping[str, bytes], kind: str | None = None) -> None:
        self._source = source
        self.folder = source if isinstance(source, Path) else None
        if self.folder and not any(path.is_file() for path in self._places(MANIFEST)):
            if (self.folder / WORK).is_dir():
                raise InputError(f"{self.folder} is unfinished. Let it finish, or repeat its command with resume=true.")
            raise InputError(f"{self.folder} is not a run folder: it has no {MANIFEST}. Check the path.")
        try:
            self.manifest = json.loads(self.unchecked(MANIFEST))
            if self.manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.folder} has format {self.manifest['format_version']}, newer than the format "
                    f"{FORMAT_VERSION} that diffins {__version__} reads. Upgrade diffins."
                )
            self.kind, self.names = self.manifest["kind"], list(self.manifest["files"].keys())
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise self.damaged(MANIFEST, "cannot be read") from None
        if kind and self.kind != kind:
            raise InputError(f"{self.folder} holds a {self.kind}, not a {kind}. Give a folder from diffins train.")

    def _places(self, name: str) -> tuple[Path, ...]:
        return (self.folder / READY / name, self.folder / name) if self.folder else ()

    def damaged(self, name: str, fault: str) -> InputError:
        return InputError(f"{self.folder} is damaged: {name} {fault}. Restore it from a copy, or train again.")

    def _opened(self, name: str, use: Callable[[Any], Any]) -> Any:
        """What `use` makes of the file's path, or of its bytes where it is in memory."""
        if not isinstance(self._source, Path):
            return use(self._source[name])
        for path in self._places(name):
            try:
                return use(path)
            except FileNotFoundError:
                continue
            except OSError as error:
                raise self.damaged(name, f"cannot be read ({error.strerror})") from None
        raise self.damaged(name, "is missing")

    def unchecked(self, name: str) -> bytes:
        return self._opened(name, lambda source: source if isinstance(source, bytes) else source.read_bytes())

    def intact(self, name: str, content: bytes | None = None) -> bool:
        found = self._opened(name, partial(checksum, name)) if content is None else checksum(name, content)
        return found == self.manifest["files"].get(name)

    def _check(self, name: str, content: bytes | None = None) -> None:
        if self.folder and not self.intact(name, content):
            raise self.damaged(name, "was changed after it was written")

    def read(self, name: str) -> bytes:
        self._check(name, content := self.unchecked(name))
        return content

    def arrays(self, name: str, without: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
        self._check(name)
        return self._opened(name, partial(read_npz, without=without))

    def verified(self) -> Self:
        for name in self.names:
            self._check(name)
        return self

    def json(self, name: str) -> Any:
        return json.loads(self.read(name))


@dataclass(frozen=True)
class Part:
    name: str
    caption: str
    rows: pd.DataFrame


@dataclass(frozen=True)
class Study:
    title: str
    tables: list[Part]
    remarks: list[str]
    extra_files: dict[str, bytes] = field(default_factory=dict)
    summary: str = ""

    def files(self, options: Group) -> dict[str, bytes]:
        captions = {f"{part.name}.csv": part.caption for part in self.tables}
        metrics = {"title": self.title, "summary": self.summary, "tables": captions, "notes": self.remarks}
        return {
            **{f"{part.name}.csv": csv_bytes(part.rows) for part in self.tables},
            **self.extra_files,
            "metrics.json": json_bytes(metrics),
            "config.yaml": options.to_yaml().encode(),
        }
