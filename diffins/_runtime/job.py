"""What every job that trains does first: it takes its device, joins the other hosts, and opens the compile cache."""

import hashlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  JAX borrows its BLAS, which must be loaded before it can be limited
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

from .._common.errors import DiffinsError
from .._settings import Compute
from .devices import local_devices, start
from .hosts import Hosts, all_hosts

_FAULT = r"Error \w+ persistent compilation cache entry for '(\w+)'"
_default: list[Path] = []


def use_default_cache() -> None:
    """Turn on the command line's cache. A library must not write there behind its caller's back."""
    _default[:] = [Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "diffins")]


@contextmanager
def cache_of(compute: Compute) -> Iterator[None]:
    """Point JAX's cache at the job's folder, and give JAX its own settings back afterwards.

    Every run still traces its programs, and only one whose text is unchanged is taken from the folder.
    """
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


_thread_pools = cache(ThreadpoolController)


@contextmanager
def on_device(compute: Compute) -> Iterator[None]:
    """Meanwhile, all work that names no other device goes to this one."""
    start(compute)
    with jax.default_device(local_devices(compute)[0]):
        yield


@contextmanager
def job(compute: Compute) -> Iterator[Hosts]:
    """BLAS is left only small matrices. Its idle threads would spin, and take cores from XLA and other runs."""
    with on_device(compute), all_hosts() as hosts, cache_of(compute), _thread_pools().limit(limits=1, user_api="blas"):
        try:
            yield hosts
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            stream = "" if compute.stream else "set compute.stream=true to keep the panel on the host, "
            raise DiffinsError(
                f"The device ran out of memory ({str(error).splitlines()[0][:200]}). Lower compute.block_zones, "
                f"{stream}or use more devices."
            ) from None
