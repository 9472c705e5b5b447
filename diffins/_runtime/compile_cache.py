"""A guard on the folder in which JAX keeps compiled programs from one run to the next."""

import hashlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from .._settings import Compute

_FAULT = r"Error \w+ persistent compilation cache entry for '(\w+)'"
_default: list[Path] = []


def use_default_cache() -> None:
    """Turn on the command line's cache. A library must not write there behind its caller's back."""
    _default[:] = [Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "diffins")]


@contextmanager
def cache_of(compute: Compute) -> Iterator[None]:
    """Point JAX's cache at the job's folder, and give JAX its own settings back afterwards."""
    parent: Any = compute.cache
    if parent == "auto":
        parent = jax.config.values["jax_compilation_cache_dir"] or next(iter(_default), None)
    with ExitStack() as undo:
        if parent and (folder := _private_folder(Path(parent).expanduser())):
            settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0}
            undo.callback(_configure, {key: jax.config.values[key] for key in settings})
            _configure(settings)
            undo.enter_context(_dropping_damaged_entries(folder))
        yield


def _configure(settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        jax.config.update(key, value)
    compilation_cache.reset_cache()


def _private_folder(parent: Path) -> Path | None:
    """Make one for this user and kind of processor. Entries are code, so it is refused if others could write there."""
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined] # noqa: SLF001
    user = os.getuid() if os.name == "posix" else None
    name = f"diffins-{hashlib.sha256(repr((user, features)).encode()).hexdigest()[:12]}"
    folder = parent if parent.name == name else parent / name  # one job may run inside another
    with suppress(OSError):  # a cache only saves time
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
        if user is None or (status.st_uid == user and not status.st_mode & 0o077):
            return folder
    return None


@contextmanager
def _dropping_damaged_entries(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read or write, and would never replace it."""
    show = warnings.showwarning

    def drop_or_show(message: Any, *details: Any) -> None:
        if not (program := re.match(_FAULT, str(message))):
            return show(message, *details)
        for entry in folder.glob(f"{program[1]}-*"):
            with suppress(OSError):
                entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = drop_or_show  # type: ignore[assignment]
        yield
