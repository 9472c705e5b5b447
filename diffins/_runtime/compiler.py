"""Compiling a function once for each shape of its arguments, and launching it. All device work goes through here."""

import gc
import itertools
import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._common.tracker import counted, timed
from .blocks import Place
from .hosts import current_hosts

_LEVEL = "xla_backend_optimization_level"
# A CPU's compiler is set by how many numbers a program goes over, as a small one takes longer to compile than to run.
# Where XLA still has its older code generator, that takes half as long, for code that is up to a third slower.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11, 1) else {}
_CPU_OPTIONS: dict[float, dict[str, Any]] = {
    1e5: _OLDER_GENERATOR | {_LEVEL: 0},
    5e8: _OLDER_GENERATOR | ({} if _LEVEL in os.environ.get("XLA_FLAGS", "") else {_LEVEL: 1}),
    np.inf: {},
}
# Else a host that compiles would wait for the tuning of others, which may have found the program in their caches.
_GPU_OPTIONS = {"xla_gpu_shard_autotuning": False}
_MOST_KEPT = 512
# A CPU's program takes up to hundreds of memory maps, and Linux ends a process that needs more than 65,530.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 40_000

traced_for: ContextVar[Place | None] = ContextVar("traced_for", default=None)
# In a fit that runs beside others: whether one of them has failed, or the caller was interrupted.
has_ended: ContextVar[threading.Event | None] = ContextVar("has_ended", default=None)
_compilations = itertools.count()
# On a CPU, a batch of factorisations holds one of XLA's threads while it waits for the others, so two such batches can
# wait for ever. diffins's own programs have none, but a user's code might.
_one_at_a_time = threading.Lock()
_BATCH_OF_FACTORISATIONS = re.compile(r'@lapack.*num_batch_dims = "[1-9]')


@dataclass(frozen=True)
class Signature:
    """All that decides a compiled program."""

    function: Callable
    place: Place
    structure: Any  # of the arguments
    static: tuple  # their leaves, with None for each array
    kinds: tuple  # the shape, type and sharding of each array
    repeats: int  # how often it goes over them, which tells how much its speed matters

    @property
    def name(self) -> str:
        """Give a name for profiles and logs: that of the function which a wrapper runs."""
        return [each for each in (self.function, *self.static[:2]) if callable(each)][-1].__name__

    def jitted(self) -> Any:
        def program(*arrays: Any) -> Any:
            given = iter(arrays)
            leaves = [next(given) if leaf is None else leaf for leaf in self.static]
            token = traced_for.set(self.place)
            try:
                # Matrix products otherwise drop to TF32 on GPUs and to bfloat16 on TPUs.
                with jax.default_matmul_precision("highest"):
                    return self.function(*jax.tree.unflatten(self.structure, leaves))
            finally:
                traced_for.reset(token)

        program.__name__ = self.name
        return jax.jit(program, in_shardings=tuple(sharding for *_, sharding in self.kinds), keep_unused=True)

    @property
    def options(self) -> dict[str, Any]:
        work = self.repeats * sum(np.prod(shape, dtype=float) for shape, *_ in self.kinds)
        on_cpu = _CPU_OPTIONS[min(most for most in _CPU_OPTIONS if work < most)]
        return {"cpu": on_cpu, "gpu": _GPU_OPTIONS}.get(self.place.devices[0].platform, {})


@dataclass(frozen=True)
class Call:
    signature: Signature
    arrays: list

    @classmethod
    def of(cls, function: Callable, place: Place, arguments: tuple, repeats: int = 1) -> "Call":
        """Arrays and floats are traced, and anything else is part of the program."""
        arguments = jax.tree.map(_traced, arguments, is_leaf=lambda node: isinstance(node, eqx.Module))
        leaves, structure = jax.tree.flatten(arguments)
        dynamic, static = eqx.partition(leaves, eqx.is_array)
        arrays = [_within_reach(leaf, place) for leaf in dynamic if leaf is not None]
        whole = place.sharding(by_zone=False)
        kinds = tuple((x.shape, x.dtype, x.sharding if isinstance(x, jax.Array) else whole) for x in arrays)
        return cls(Signature(function, place, structure, tuple(static), kinds, repeats), arrays)

    def launch(self) -> Any:
        """The results, which the device may still be working on."""
        place = self.signature.place
        if (ended := has_ended.get()) and ended.is_set():
            raise CancelledError
        with jax.enable_x64(place.float64), jax.disable_jit(False):
            with timed("compiling"):
                slot = _compiled(self.signature, self.arrays)
            if place.spans_hosts:  # a collective gives up on a host that is late, and this does not
                current_hosts().meet()
            counted("launches")
            with timed("device"):
                if not slot.runs_alone:
                    return slot.compiled(*self.arrays)
                with _one_at_a_time:
                    counted("waits")
                    return jax.block_until_ready(slot.compiled(*self.arrays))


def narrowed(leaf: Any) -> Any:
    """Give the leaf in the precision of the program that is being traced."""
    if isinstance(leaf, jax.Array) and leaf.dtype != (fitting := jax.dtypes.canonicalize_dtype(leaf.dtype)):
        return jax.lax.convert_element_type(leaf, fitting)
    return leaf


def _traced(leaf: Any) -> Any:
    """A float inside a module stays one, as a user's code may branch on it."""
    return np.float64(leaf) if isinstance(leaf, float) else leaf


def _within_reach(array: Any, place: Place) -> Any:
    """An array that lies on other devices, such as a weight that a user's module made, goes by way of the host."""
    if isinstance(array, jax.Array):
        if array.sharding.device_set == set(place.devices):
            return array
        array = array.addressable_data(0)
    with jax.enable_x64(place.float64):
        return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))


class _Slot:
    def __init__(self) -> None:
        self.lock, self.runs_alone = threading.Lock(), False
        self.compiled: Any = None


@lru_cache(_MOST_KEPT)
def _slot_for(signature: Signature) -> _Slot:
    return _Slot()


def _compiled(signature: Signature, arrays: list) -> _Slot:
    slot = _slot_for(signature)
    with slot.lock:  # fits that run side by side want the same program at the same time
        if slot.compiled is None:
            _make_room()
            lowered = signature.jitted().lower(*arrays)
            slot.runs_alone = bool(_BATCH_OF_FACTORISATIONS.search(lowered.as_text()))
            slot.compiled = lowered.compile(signature.options)
    return slot


def _make_room() -> None:
    is_due = next(_compilations) % 8 == 0  # counting the maps takes as long as loading a program
    if is_due and _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        _slot_for.cache_clear()
        gc.collect()
