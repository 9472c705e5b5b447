"""Compiling a function once for each shape of its arguments, and running it. All device work goes through here."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .timing import timed

# A CPU's compiler is set by how many numbers a program goes over, as a small one takes longer to compile than to run.
# XLA's newer code generator takes twice as long as the older one, for code that is up to a third quicker.
_CPU_OPTIONS: dict[float, dict[str, Any]] = {
    1e5: {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    5e8: {"xla_cpu_use_fusion_emitters": False},
    np.inf: {},
}


class Skeleton(NamedTuple):
    """A tree without its arrays."""

    structure: Any
    leaves: tuple  # `...` in place of each array

    def filled(self, arrays: Iterable) -> Any:
        given = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(given) if leaf is ... else leaf for leaf in self.leaves])


def arrays_and_skeleton(tree: Any) -> tuple[list, Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(... if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), Skeleton(structure, others)


def run_program(function: Callable, *arguments: Any, float64: bool, repeats: int = 1) -> Any:
    """`function(*arguments)`, finished. Arrays and floats are traced, and anything else is part of the program.

    `repeats` is how often the program goes over its arguments, which tells how much its speed matters.
    """
    arrays, skeleton = arrays_and_skeleton(
        jax.tree.map(_traced, arguments, is_leaf=lambda x: isinstance(x, eqx.Module))
    )
    # An array that was never placed, such as a weight that a user's module made, goes wherever the others are.
    kinds = tuple((x.shape, x.dtype, x.sharding if getattr(x, "committed", False) else None) for x in arrays)
    with jax.enable_x64(float64):
        work = min(most for most in _CPU_OPTIONS if repeats * sum(array.size for array in arrays) < most)
        with timed("compiling"):
            compiled = _compiled(function, skeleton, kinds, float64, work)
        with timed("device"):
            return jax.block_until_ready(compiled(*arrays))


def _traced(leaf: Any) -> Any:
    """A float inside a module stays one, as a user's code may branch on it."""
    return np.float64(leaf) if isinstance(leaf, float) else leaf


def jitted(function: Callable, skeleton: Skeleton) -> Any:
    def program(*arrays: Any) -> Any:
        # Matrix products otherwise drop to TF32 on GPUs and to bfloat16 on TPUs.
        with jax.default_matmul_precision("highest"):
            return function(*skeleton.filled(arrays))

    program.__name__ = function.__name__
    return jax.jit(program)


@lru_cache(maxsize=512)
def _compiled(function: Callable, skeleton: Skeleton, kinds: tuple, float64: bool, work: float) -> Any:
    shapes = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype), sharding=sharding)
        for shape, dtype, sharding in kinds
    ]
    platform = next((next(iter(place.device_set)).platform for *_, place in kinds if place), jax.default_backend())
    return jitted(function, skeleton).lower(*shapes).compile(_CPU_OPTIONS[work] if platform == "cpu" else {})
