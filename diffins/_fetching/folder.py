"""The folder of a fetched set. Its SOURCES.md lists what was written, so a later fetch knows what it may replace."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from .._common.errors import InputError
from .._store.folder import unwritable, write_whole

RECORD = "SOURCES.md"


def refuse_to_replace(folder: Path, request: str, names: Iterable[str]) -> None:
    """Only what the same request wrote, and nobody has changed since, is brought up to date without asking."""
    record, remedy = folder / RECORD, "Choose another out=, or add overwrite=true."
    lines = record.read_text(encoding="utf-8", errors="replace").splitlines() if record.is_file() else []
    if record.exists() and lines[:1] != [f"# {request}"]:
        raise InputError(f"{record} describes other data than '{request}'. {remedy}")
    for path in (folder / name for name in names):
        if path.exists() and not (path.is_file() and _entry(path.name, path.read_bytes()) in lines):
            raise InputError(f"{path} exists, and is not as diffins fetch wrote it. {remedy}")


def make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None


def write(folder: Path, request: str, description: str, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        write_whole(folder / name, content)
    entries = "\n".join(_entry(name, content) for name, content in files.items())
    write_whole(folder / RECORD, f"# {request}\n\n{description}\n\nThe files, by SHA-256:\n\n{entries}\n".encode())


def _entry(name: str, content: bytes) -> str:
    return f"    {hashlib.sha256(content).hexdigest()}  {name}"
