"""The folder that keeps compiled programs from one run to the next.

An executable is filed under the text of its program. A second, small entry leads to it from the program's signature,
so that a later run need not trace. That one is made only where diffins's own source decides the whole program.
"""

import dataclasses
import hashlib
import io
import os
import pickle
import platform
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import serialize_executable

from .._settings import Compute

_PLAIN = (type(None), bool, int, float, str, bytes, np.dtype, np.generic, jax.Device, jax.sharding.Sharding)
_OWN_MODULES = ("diffins", "optax")
# Equinox marks a module's structure with this object, and knows it by its identity.
_MARK = jax.tree.structure(eqx.nn.Identity()).node_data()[1][0]  # type: ignore[attr-defined]
_folder: ContextVar[Path | None] = ContextVar("cache_folder", default=None)
_default: list[Path] = []


def use_default_cache() -> None:
    """The command line's. A library must not write there behind its caller's back."""
    _default[:] = [Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "diffins")]


@contextmanager
def cache_of(compute: Compute) -> Iterator[None]:
    folder = None if compute.cache is None else Path(compute.cache).expanduser()
    if compute.cache == "auto":
        folder = Path(_jax_cache(), "diffins") if _jax_cache() else next(iter(_default), None)
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def _jax_cache() -> str:
    return jax.config.values["jax_compilation_cache_dir"] or ""


def name_for(name: str) -> str:
    """An executable from JAX's own cache cannot be saved again. Under a new name, none is found there."""
    return f"{name}_{secrets.token_hex(6)}" if _folder.get() and _jax_cache() else name


def description_of(signature: Any) -> str | None:
    """In terms that are the same in every process. A user's code has none."""
    with suppress(_UsersCode):
        return _digest(_described(signature))
    return None


def loaded_or_compiled(described: str | None, devices: tuple, options: dict[str, Any], lower: Callable[[], Any]) -> Any:
    if (folder := _folder.get()) is None:
        return lower().compile(options)
    machine = _environment(), [(each.id, each.device_kind, each.client.platform_version) for each in devices], options
    shortcut = folder / f"{_digest(machine, _own_source(), described)}.signature" if described else None
    if shortcut and (found := _read(shortcut)) and (compiled := _loaded(folder / found[0], found[1:], devices)):
        return compiled

    lowered = lower()
    header, _, body = lowered.as_text().partition("\n")
    path = folder / f"{_digest(machine, header.partition(' attributes')[2], body)}.program"  # without its name
    trees = lowered.in_tree, lowered.out_tree
    if (compiled := _loaded(path, trees, devices)) is None:
        compiled = lowered.compile(options)
        _write(path, lambda: serialize_executable.serialize(compiled)[0])
    if shortcut:
        _write(shortcut, lambda: (path.name, *trees))
    return compiled


def _loaded(path: Path, trees: tuple, devices: tuple) -> Any:
    if (executable := _read(path)) is None:
        return None
    if devices[0].platform == "cpu":
        _start_lapack()
    with suppress(Exception):  # whatever is wrong with it, compiling again mends it
        return serialize_executable.deserialize_and_load(executable, trees[0], trees[1], devices[0].client, devices)
    return None


@cache
def _start_lapack() -> None:
    """JAX links these routines when it first lowers a call to one. A loaded program would else call nothing."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        return "mark" if value is _MARK else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> Any:
        return _MARK


def _read(path: Path) -> Any:
    """An entry is code, so one that another user could have written is ignored. So is a damaged one."""
    with suppress(Exception), path.open("rb") as file:
        status, content = os.fstat(file.fileno()), file.read()
        is_own = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        if is_own and hashlib.sha256(content[32:]).digest() == content[:32]:
            return _Unpickler(io.BytesIO(content[32:])).load()
    return None


def _write(path: Path, value: Callable[[], Any]) -> None:
    with suppress(Exception):  # a cache only saves time
        _Pickler(buffer := io.BytesIO()).dump(value())
        content, draft = buffer.getvalue(), path.with_suffix(f".{secrets.token_hex(6)}")
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.touch(mode=0o600)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _environment() -> str:
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined] # noqa: SLF001
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return _digest(jax.__version__, sys.version, platform.machine(), features, flags, jax.process_index())


@cache
def _own_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    tracing = [jax.config.values[f"jax_{name}"] for name in ("default_prng_impl", "threefry_partitionable")]
    return _digest(
        [hashlib.sha256(file.read_bytes()).digest() for file in files],
        eqx.__version__,
        optax.__version__,
        np.__version__,
        tracing,
    )


class _UsersCode(Exception):
    """Its name does not show that it is unchanged."""


def _described(value: Any) -> Any:
    if isinstance(value, _PLAIN) or value is _MARK:
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.node_data()), _described(value.children())
    if isinstance(value, type) or hasattr(value, "__qualname__"):
        is_own = str(value.__module__).partition(".")[0] in _OWN_MODULES and "<" not in value.__qualname__
        if not is_own and value not in (tuple, list, dict, type(None)):
            raise _UsersCode
        return value.__module__, value.__qualname__
    if isinstance(value, tuple | list | dict):
        return _described(type(value)), list(map(_described, value.items() if isinstance(value, dict) else value))
    if dataclasses.is_dataclass(value):
        return _described([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    raise _UsersCode
