"""The folder that keeps compiled programs from one run to the next."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache

from .._settings import Compute

_read_entry = compilation_cache.get_executable_and_time


def use_default_cache(compute: Compute) -> None:
    """The command line's default. A library must not set this behind its caller's back."""
    if compute.cache == "auto" and not jax.config.values["jax_compilation_cache_dir"]:
        use_cache(Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "diffins"))


def use_cache(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a cache only saves time
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.get_executable_and_time = _read_or_discard  # type: ignore[assignment]


def _read_or_discard(key: str, *arguments: Any) -> Any:
    """A killed run can leave half an entry. JAX never replaces one, and has no public way to."""
    try:
        return _read_entry(key, *arguments)
    except Exception:  # each of its decoders raises its own kind
        with suppress(OSError):
            Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
        return None, None
