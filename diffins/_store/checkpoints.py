"""The training loop's states, kept so that an interrupted run can go on."""

import hashlib
import time
import zipfile
from contextlib import suppress
from pathlib import Path

from .._common.errors import InputError
from .._runtime.timing import timed
from .._runtime.tracker import Arrays
from .codec import npz
from .folder import read_npz, unwritable, write_whole

_SECONDS_BETWEEN_CHECKPOINTS = 2.0


class Checkpoints:
    """`owner` keeps apart those of several hosts, and those of runs that differ."""

    def __init__(self, folder: Path, owner: str = "") -> None:
        self._folder, self._prefix = folder, owner and f"{_digest(owner)}-"
        self._saved_at = time.monotonic()

    def _path(self, label: str) -> Path:
        return self._folder / f"{self._prefix}{_digest(label)}.npz"

    def load(self, label: str) -> Arrays | None:
        path = self._path(label)
        try:
            return read_npz(path) if path.exists() else None
        except (zipfile.BadZipFile, ValueError, EOFError, OSError):
            raise InputError(f"The checkpoint {path} is damaged. Delete it, and resume again.") from None

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_CHECKPOINTS

    def save(self, label: str, arrays: Arrays) -> None:
        with timed("writing"):
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise unwritable(self._folder, error) from None
            write_whole(self._path(label), npz(arrays))
        self._saved_at = time.monotonic()

    def discard(self) -> None:
        """With their folders, if nothing else is in those."""
        with suppress(OSError):
            for path in self._folder.glob(f"{self._prefix}*.npz"):
                path.unlink()
            self._folder.rmdir()
            self._folder.parent.rmdir()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
