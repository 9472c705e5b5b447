"""The training loop's states, kept so that an interrupted run can go on."""

import hashlib
import time
import zipfile
from pathlib import Path

from .._common.errors import InputError
from .._runtime.hosts import current_hosts
from .._runtime.timing import timed
from .._runtime.tracker import NamedArrays
from .codec import npz
from .folder import read_npz, unwritable, write_whole

_SECONDS_BETWEEN_CHECKPOINTS = 2.0


class Checkpoints:
    """Of several hosts only the first has a `folder`. It tells the others what it finds there."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._saved_at = folder, time.monotonic()

    def _path(self, label: str) -> Path | None:
        return self._folder and self._folder / f"{hashlib.sha256(label.encode()).hexdigest()[:16]}.npz"

    def load(self, label: str) -> NamedArrays | None:
        path = self._path(label)
        try:
            content = current_hosts().from_first(path.read_bytes() if path and path.exists() else None)
            return None if content is None else read_npz(content)
        except (zipfile.BadZipFile, ValueError, EOFError, OSError):
            raise InputError(
                f"The checkpoint {path or 'on machine 0'} is damaged. Delete it, and resume again."
            ) from None

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_CHECKPOINTS

    def save(self, label: str, arrays: NamedArrays) -> None:
        if (path := self._path(label)) is None:
            return
        with timed("writing"):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise unwritable(path.parent, error) from None
            write_whole(path, npz(arrays))
        self._saved_at = time.monotonic()
