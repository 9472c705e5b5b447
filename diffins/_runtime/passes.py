"""A pass over the zones: one JAX function of a block, compiled, and run on every block where that block lies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from .blocks import AXIS, Place, ZoneArray, ZoneSplit, mesh_of
from .programs import arrays_and_skeleton, run_program
from .timing import timed


@dataclass(frozen=True)
class Common:
    """Marks a part of a positional argument that is the same for every zone."""

    value: Any


@dataclass(frozen=True)
class _Marked:
    value: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, ["value"], [])


class OnDevice(_Marked):
    """Marks a result that stays on the devices, as a `ZoneArray`."""


class Summed(_Marked):
    """Marks a result that is summed over all blocks, devices and hosts."""


class Largest(_Marked):
    """Marks a result of which the largest over all blocks, devices and hosts is wanted."""


def over_zones(visit: Callable) -> Callable[..., Any]:
    """Turn a function of one block of zones into a function of all zones.

    Positional arguments have zones first, and `visit` sees a block of each. A panel or its weather turns into its
    `PanelBlock` or `WeatherBlock`. Keyword arguments are the same for every block. A result has zones first and comes
    back as a NumPy array, unless it is marked `OnDevice`, `Summed` or `Largest`. The work is in float64 where the
    device has it.
    """
    return _as_pass(visit, exact=False)


def exactly_over_zones(visit: Callable) -> Callable[..., Any]:
    """`over_zones` for figures that are written. It is always in float64, if need be on the host's CPU."""
    return _as_pass(visit, exact=True)


def _as_pass(visit: Callable, exact: bool) -> Callable[..., Any]:
    @wraps(visit)
    def run(*by_zone: Any, **common: Any) -> Any:
        first = by_zone[0]
        blocks = getattr(first, "blocks", None) or ZoneSplit(first.shape[0], np.prod(first.shape[1:]))
        place = blocks.place(exact)
        leaves, tree = jax.tree.flatten(
            [each.for_blocks() if hasattr(each, "for_blocks") else each for each in by_zone]
        )
        shared = [leaf.value if isinstance(leaf, Common) else None for leaf in leaves]
        split = [None if isinstance(leaf, Common) else _in_blocks(leaf, blocks, place) for leaf in leaves]
        if not any(isinstance(leaf, jax.Array) for leaf in split):  # one array must say where the pass runs
            split = [leaf if leaf is None else ZoneArray(blocks.joined(leaf)).on(blocks, place) for leaf in split]
        results = run_program(_program(visit), place, tree, split, shared, common, float64=place.float64)
        return _collected(results, blocks, place)

    return run


def _in_blocks(leaf: Any, blocks: ZoneSplit, place: Place) -> Any:
    return leaf.on(blocks, place) if isinstance(leaf, ZoneArray) else blocks.split(np.asarray(leaf))


def _is_marked(node: Any) -> bool:
    return isinstance(node, _Marked)


def _is_summed(node: Any) -> bool:
    return isinstance(node, Summed)


@cache
def _program(visit: Callable) -> Callable:
    @wraps(visit)
    def program(place: Place, tree: Any, split: list, shared: list, common: dict) -> Any:
        traced, skeleton = arrays_and_skeleton((shared, common))

        def on_one_device(split: list, traced: Any) -> Any:
            shared, common = skeleton.filled(traced)

            def of_block(block: list) -> tuple[Any, Any]:
                leaves = [same if own is None else own for own, same in zip(block, shared, strict=True)]
                return eqx.partition(visit(*jax.tree.unflatten(tree, leaves), **common), _is_summed, is_leaf=_is_marked)

            sums, rest = _scanned(of_block, split)
            return eqx.combine(jax.tree.map(lambda total: total[None], sums), rest, is_leaf=_is_marked)

        if len(place.devices) == 1:
            return on_one_device(split, traced)
        specs: dict[str, Any] = {"in_specs": (PartitionSpec(AXIS), PartitionSpec()), "out_specs": PartitionSpec(AXIS)}
        return jax.shard_map(on_one_device, mesh=mesh_of(place.devices), check_vma=False, **specs)(split, traced)

    return program


def _scanned(of_block: Callable, blocks: list) -> tuple[Any, Any]:
    """The sum of the blocks' first results, and the stack of their second."""
    first = jax.tree.map(lambda values: values[0], blocks)
    if len(jax.tree.leaves(blocks)[0]) == 1:  # a loop would only take longer to compile
        sums, rest = of_block(first)
        return sums, jax.tree.map(lambda values: values[None], rest)
    once = jax.jit(of_block)  # so that asking for the shapes traces nothing twice

    def add(totals: Any, block: list) -> tuple[Any, Any]:
        sums, rest = once(block)
        return jax.tree.map(jnp.add, totals, sums), rest

    nothing = jax.tree.map(lambda sums: jnp.zeros(sums.shape, float), once.eval_shape(first)[0])
    return jax.lax.scan(add, nothing, blocks)


def _collected(results: Any, blocks: ZoneSplit, place: Place) -> Any:
    nodes, tree = jax.tree.flatten(results, is_leaf=_is_marked)
    with timed("device"):
        sums = jax.device_get([node.value for node in nodes if _is_summed(node)])
    sums = jax.tree.map(lambda by_device: by_device.sum(axis=0, dtype=np.float64), sums)
    totals = iter(blocks.hosts.total(sums) if sums else ())

    def collected(node: Any) -> Any:
        if isinstance(node, OnDevice):
            return jax.tree.map(lambda values: ZoneArray(values, blocks, place), node.value)
        if isinstance(node, Largest):
            return blocks.hosts.largest(np.asarray(node.value, np.float64).max(axis=0))
        if _is_summed(node):
            return next(totals)
        return blocks.joined(node).astype(np.float64 if node.dtype.kind == "f" else node.dtype, copy=False)

    return jax.tree.unflatten(tree, list(map(collected, nodes)))
