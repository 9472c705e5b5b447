"""Claiming a folder, checkpointing in it, and publishing a result there in one step."""

import hashlib
import json
import os
import shutil
import time
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from .._common.errors import InputError, SolveError, listing
from .._common.tracker import NamedArrays, timed
from .._runtime import current_hosts
from .codec import npz
from .folder import (
    MANIFEST,
    READY,
    TERMS,
    VALIDATION,
    WORK,
    Content,
    Contents,
    checksum,
    json_bytes,
    read_npz,
    unwritable,
    write_whole,
    writing,
)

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
        with timed("writing"), writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, npz(arrays))
        self._saved_at = time.monotonic()


_IDENTITY = "identity.json"


class Workspace:
    """A folder that this process alone may write. Until `publish`, it touches only the `unfinished` part."""

    def __init__(self, folder: Path, overwrite: bool, resume: bool) -> None:
        self.folder, self._work = folder, folder / WORK
        self._overwrite, self._resume = overwrite, resume
        self.checkpoints, self.staging = Checkpoints(self._work), self._work / "staging"

    def begin(self, identity: dict[str, Any]) -> bool:
        """Record what is being computed. True if the folder already holds just that, finished."""
        record, earlier = self._work / _IDENTITY, {}
        if record.exists():
            with suppress(ValueError):
                earlier = json.loads(record.read_bytes())
            if earlier != identity and (self._resume or not self._overwrite):
                raise self._mismatch("an unfinished run", earlier, identity)
        elif self._resume and (self.folder / MANIFEST).exists():
            finished = Contents(self.folder)
            if (earlier := finished.manifest.get("identity", {})) == identity:
                finished.verified()
                return True
            if not self._overwrite:
                raise self._mismatch("a finished run", earlier, identity)
        if earlier != identity or (self._overwrite and not self._resume):
            for checkpoint in self._work.glob("*.npz"):
                checkpoint.unlink()
        write_whole(record, json_bytes(identity))
        return False

    def _mismatch(self, what: str, earlier: dict[str, Any], now: dict[str, Any]) -> InputError:
        differing = listing(key for key in now if earlier.get(key) != now[key])
        return InputError(
            f"{self.folder} holds {what} that differs in {differing}. Resume it with the same data and settings, "
            "choose another out=, or replace it with overwrite=true and no resume."
        )

    def stage(self, name: str, content: Content) -> str:
        """Write one file of the result where no reader looks. Returns its checksum."""
        with writing(self.folder):
            self.staging.mkdir(exist_ok=True)
            write_whole(self.staging / name, content)
            return checksum(name, self.staging / name)

    def publish(self) -> None:
        """One rename commits the staged files. Readers, and the next claim, cope with a crash after it."""
        with writing(self.folder):
            self.staging.rename(self.folder / READY)
        self.roll_forward()

    def roll_forward(self) -> None:
        ready = self.folder / READY
        if not ready.is_dir():
            return
        (self._work / _IDENTITY).unlink(missing_ok=True)
        for stale in (*self._work.glob("*.npz"), self.folder / VALIDATION):
            stale.unlink(missing_ok=True)
        path = self.folder / TERMS
        try:
            if (path / "terms.json").exists():  # they are the earlier run's, and may hold someone's work
                path.rename(self.folder / f"{TERMS}_outdated_{time.time_ns()}")
            for path in sorted(ready.iterdir(), key=lambda path: path.name == MANIFEST):
                path.replace(self.folder / path.name)
        except OSError as error:  # as where a spreadsheet holds the old file open
            raise InputError(
                f"{self.folder / path.name} cannot be replaced: {error.strerror}. The new result is whole, and the "
                f"rest waits in {ready}. Close that file or free some space, and run the command again."
            ) from None
        ready.rmdir()


def _is_ours(folder: Path) -> bool:
    """Whether the folder is empty, holds a result, or was left by an interrupted run."""
    if any((folder / mark).exists() for mark in (MANIFEST, Path(WORK, "lock"), Path(WORK, _IDENTITY), READY)):
        return True
    return folder.is_dir() and all(p.name == WORK and not any(p.glob("*")) for p in folder.glob("[!.]*"))


def _kind_in(folder: Path) -> str | None:
    try:
        return Contents(folder).kind
    except InputError:
        return None


@contextmanager
def claim(out: str | os.PathLike, overwrite: bool, resume: bool, kind: str) -> Iterator[Workspace]:
    folder = Path(out).expanduser()
    work, is_new = folder / WORK, not folder.exists()
    if not is_new and not _is_ours(folder):
        raise InputError(f"{folder} exists and is not a run folder. Give out= a new or an empty folder.")
    lock = filelock.FileLock(work / "lock", timeout=0)
    try:
        work.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another out=.") from None
    except OSError as error:
        raise unwritable(folder, error) from None
    workspace = Workspace(folder, overwrite, resume)
    try:
        workspace.roll_forward()
        shutil.rmtree(workspace.staging, ignore_errors=True)
        if (earlier := _kind_in(folder)) not in (None, kind):  # as when a run's pool study is aimed at that run
            raise InputError(f"{folder} holds a {earlier}, which a {kind} does not replace. Choose another out=.")
        if (folder / MANIFEST).exists() and not (overwrite or resume):
            raise InputError(f"{folder} already holds a {kind}. Choose another out=, or add overwrite=true.")
        yield workspace
    except SolveError:
        (work / _IDENTITY).unlink(missing_ok=True)  # resuming would only fail again
        raise
    finally:
        shutil.rmtree(workspace.staging, ignore_errors=True)
        spent = not (work / _IDENTITY).exists() and not (folder / READY).exists()
        if spent:
            shutil.rmtree(work, ignore_errors=True)
        lock.release()
        for empty in ([work, folder] if is_new else [work]) if spent else []:
            with suppress(OSError):
                empty.rmdir()


def replace_files(folder: Path, files: dict[str, bytes], earlier: list[str]) -> None:
    """Put the `files` in place of the `earlier` ones, so that no crash or full disk leaves some of each.

    A folder that holds nothing else is swapped whole. In any other, the old files go before the first new one comes.
    """
    folder, known = folder.resolve(), set(earlier)
    is_in_use = os.path.ismount(folder) or Path.cwd().is_relative_to(folder)
    is_fixed = is_in_use or (folder.exists() and not os.access(folder.parent, os.W_OK))
    others = (path for path in folder.rglob("*") if path.is_file() and path.relative_to(folder).as_posix() not in known)
    is_swapped = not (is_fixed or folder.is_file() or any(others))
    work = (folder.parent if is_swapped else folder) / f".{folder.name}.{WORK}"
    with writing(folder), ExitStack() as cleaning:
        work.mkdir(parents=True, exist_ok=True)
        cleaning.enter_context(filelock.FileLock(work / "lock", timeout=0))
        cleaning.callback(shutil.rmtree, work, ignore_errors=True)
        for left_by_a_crash in ("new", "old"):
            shutil.rmtree(work / left_by_a_crash, ignore_errors=True)
        for name, content in files.items():
            (work / "new" / name).parent.mkdir(parents=True, exist_ok=True)
            write_whole(work / "new" / name, content)
        if is_swapped:
            if folder.exists():
                folder.rename(work / "old")
            (work / "new").rename(folder)
            return
        for name in earlier:
            (folder / name).unlink(missing_ok=True)
        for name in files:
            (folder / name).parent.mkdir(exist_ok=True)
            (work / "new" / name).replace(folder / name)
