"""Inside a program: going over each device's zones one block at a time, and the marks on what is not by zone.

Under `compute.stream` the cells stay in the host's memory, and every pass sends them to the devices block by block.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from .._common.tracker import counted, timed
from .arrays import ZoneArray, from_own_rows, own_rows
from .blocks import AXIS, Place, ZoneSplit
from .compiler import Call, narrowed, traced_for


@dataclass(frozen=True)
class _Marked:
    value: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, ["value"], [])


class Common(_Marked):
    """Marks a part of a positional argument, or of a program's result, that is the same for every zone."""


class ByCell(_Marked):
    """Marks a result that is too large to fetch unasked. It becomes a `ZoneArray`, which may be streamed."""


class Summed(_Marked):
    """Marks a pass's result that is summed over all blocks."""


class Largest(_Marked):
    """Marks a pass's result of which the largest over all blocks is wanted."""


def is_marked(node: Any) -> bool:
    return isinstance(node, _Marked)


def unmarked(tree: Any) -> Any:
    return jax.tree.map(lambda node: unmarked(node.value) if is_marked(node) else node, tree, is_leaf=is_marked)


def by_kind(change: Callable[[Any, bool, bool], Any], results: Any) -> Any:
    """`change(array, has_zones_first, is_cells)` for each array. The marks stay."""

    def of_node(node: Any) -> Any:
        is_cells = isinstance(node, ByCell)
        by_zone = is_cells or not is_marked(node)
        return jax.tree.map(lambda leaf: change(leaf, by_zone and len(leaf.shape) > 0, is_cells), node)

    return jax.tree.map(of_node, results, is_leaf=is_marked)


_BY_ZONE, _WHOLE = PartitionSpec(AXIS), PartitionSpec()
streaming_for: ContextVar[tuple[ZoneSplit, Place] | None] = ContextVar("streaming", default=None)


def current_place() -> Place:
    """Give the place, inside a program."""
    place = traced_for.get()
    return place or streaming_for.get()[1]  # type: ignore[index]


def whole_program(function: Callable, visit: Callable | None, by_zone: list, common: dict) -> Any:
    by_zone, common = in_precision((by_zone, common))
    results = function(visit, by_zone, common) if visit else function(*unmarked(by_zone), **common)
    place = current_place()
    if len(place.devices) == 1:
        return results
    return by_kind(lambda x, has_zones, _: jax.lax.with_sharding_constraint(x, place.sharding(has_zones)), results)


def in_precision(tree: Any) -> Any:
    """Cells are left for a pass to convert, a block at a time."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, ByCell) else narrowed(node),
        tree,
        is_leaf=lambda node: isinstance(node, ByCell),
    )


def on_each_device(function: Callable, by_zone: Any, *common: Any, out_specs: Any = _BY_ZONE) -> Any:
    """Apply, inside a program, `function` of each device's own zones, and of what is `common` to all."""
    place = current_place()
    if len(place.devices) == 1:
        return function(by_zone, *common)
    leaves, structure = jax.tree.flatten(common)
    arrays, rest = eqx.partition(leaves, lambda leaf: isinstance(leaf, jax.Array))

    def of_device(by_zone: Any, arrays: Any) -> Any:
        return function(by_zone, *jax.tree.unflatten(structure, eqx.combine(arrays, rest)))

    specs: dict[str, Any] = {"in_specs": (_BY_ZONE, _WHOLE), "out_specs": out_specs}
    return jax.shard_map(of_device, mesh=place.mesh, check_vma=False, **specs)(by_zone, arrays)


def over_blocks(visit: Callable, by_zone: list, common: dict) -> Any:
    """The one block runner. A streamed program that calls it has it launched for one block after another."""
    if not traced_for.get() and (streaming := streaming_for.get()):
        return _streamed_pass(*streaming, visit, by_zone, common)
    place, is_common = current_place(), lambda node: isinstance(node, Common)
    shared, split = eqx.partition(by_zone, is_common, is_leaf=is_common)

    def of_device(split: list, shared: list, common: dict) -> tuple[Any, Any, Any]:
        def of_block(block: list) -> tuple[Any, Any, Any]:
            arguments = eqx.combine(in_precision(block), shared, is_leaf=is_common)
            return sorted_out(visit(*unmarked(arguments), **common))

        arrays = jax.tree.leaves(split)
        zones, reads_weather = len(arrays[0]), any(each.ndim > 3 and each.dtype == np.float64 for each in arrays)
        # On a small panel, cutting out blocks costs more than the cache saves, unless a pass expands the raw weather.
        if zones <= place.block or zones % place.block or (place.is_small and not reads_weather):
            sums, largest, rest = of_block(split)
        else:
            sums, largest, rest = _scanned(of_block, split, place.block)
        if len(place.devices) == 1:
            return sums, largest, rest
        return jax.lax.psum(sums, AXIS), jax.lax.pmax(largest, AXIS), rest

    parts = on_each_device(of_device, split, shared, common, out_specs=(_WHOLE, _WHOLE, _BY_ZONE))
    return eqx.combine(*parts, is_leaf=is_marked)


def sorted_out(results: Any) -> tuple[Any, Any, Any]:
    sums, rest = eqx.partition(results, lambda node: isinstance(node, Summed), is_leaf=is_marked)
    return sums, *eqx.partition(rest, lambda node: isinstance(node, Largest), is_leaf=is_marked)


def _scanned(of_block: Callable, split: list, size: int) -> tuple[Any, Any, Any]:
    """Loop over the blocks.

    It slices the arrays as they are. Reshaping them into blocks would make XLA copy the whole panel.
    """
    zones, once = len(jax.tree.leaves(split)[0]), jax.jit(of_block)  # so that asking for the shapes traces it once

    def block_from(first: Any) -> list:
        return jax.tree.map(lambda values: jax.lax.dynamic_slice_in_dim(values, first, size), split)

    def with_block(number: Any, so_far: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        sums, largest, rest = once(block_from(number * size))
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=number * size, axis=0)
        totals, most, kept = so_far
        return (
            jax.tree.map(jnp.add, totals, sums),
            jax.tree.map(jnp.maximum, most, largest),
            jax.tree.map(put, kept, rest),
        )

    sums, largest, rest = once.eval_shape(block_from(0))
    first = (
        jax.tree.map(jnp.zeros_like, sums),
        jax.tree.map(lambda like: jnp.full_like(like, -jnp.inf), largest),
        jax.tree.map(lambda like: jnp.zeros((zones, *like.shape[1:]), like.dtype), rest),
    )
    return jax.lax.fori_loop(0, zones // size, with_block, first)


def run_streamed(function: Callable, blocks: ZoneSplit, place: Place, by_zone: list, common: dict, visit: Any) -> Any:
    """Run a program whose cells are streamed.

    Under `compute.stream` the host drives a program's loops, as each pass in them needs the cells sent again.
    """
    token, own_device = streaming_for.set((blocks, place)), next(iter(place.sharding(False).addressable_devices))
    try:
        with (
            jax.enable_x64(place.float64),
            jax.disable_jit(),
            jax.default_device(own_device),
            timed("device"),
            jax.default_matmul_precision("highest"),
        ):
            by_zone, common = in_precision((by_zone, common))
            if visit:
                return over_blocks(visit, by_zone, common)
            results = function(*unmarked(by_zone), **common)

            def settled(leaf: Any, has_zones: bool, is_cells: bool) -> Any:
                if isinstance(leaf, ZoneArray):
                    return leaf
                return Call.of(_laid_out, place, (leaf, has_zones)).launch()

            return by_kind(settled, jax.tree.map(lambda x: x if isinstance(x, ZoneArray) else jnp.asarray(x), results))
    finally:
        streaming_for.reset(token)


def _laid_out(values: jax.Array, has_zones: bool) -> jax.Array:
    return jax.lax.with_sharding_constraint(values, current_place().sharding(has_zones))


def _streamed_pass(blocks: ZoneSplit, place: Place, visit: Callable, by_zone: list, common: dict) -> Any:
    """The same runner on one block for each device, while the next is on its way there."""
    shared, split = eqx.partition(by_zone, lambda node: isinstance(node, Common), is_leaf=is_marked)
    one_block = replace(place, zones=len(place.devices) * place.block)
    devices, count = len(place.sharding(True).addressable_devices), place.zones // one_block.zones

    def by_device(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(devices, count, place.block, *rows.shape[1:])

    def rows_of(leaf: Any) -> np.ndarray:
        if isinstance(leaf, ZoneArray):
            return by_device(leaf.on(place))
        is_whole = isinstance(leaf, np.ndarray) or leaf.is_fully_replicated or leaf.is_fully_addressable
        return by_device(np.asarray(leaf)[place.own_rows] if is_whole else own_rows(leaf))

    def launches(rows: list) -> Iterator[Any]:
        for number in range(count):
            block = jax.tree.map(lambda x, at=number: from_own_rows(np.concatenate(x[:, at]), one_block), rows)
            arguments = eqx.combine(block, shared, is_leaf=is_marked)
            yield sorted_out(Call.of(whole_program, one_block, (over_blocks, visit, arguments, common), count).launch())

    ahead = launches(jax.tree.map(rows_of, split))
    sums, largest, rest = next(ahead)
    kept = jax.tree.map(lambda x: np.empty((devices * count * place.block, *x.shape[1:]), x.dtype), rest)
    for number in range(count):
        following = next(ahead, None)
        for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(rest), strict=True):
            by_device(whole)[:, number] = own_rows(part).reshape(devices, place.block, *part.shape[1:])
        jax.block_until_ready(sums)
        counted("waits")
        if following:
            sums, largest = jax.tree.map(jnp.add, sums, following[0]), jax.tree.map(jnp.maximum, largest, following[1])
            rest = following[2]
    rest = by_kind(
        lambda rows, _, is_cells: ZoneArray(rows, blocks, place) if is_cells else from_own_rows(rows, place), kept
    )
    return eqx.combine(sums, largest, rest, is_leaf=is_marked)


def sent_rows(cells: ZoneArray, rows: jax.Array) -> jax.Array:
    """Send rows to the devices inside a streamed program: of each device's own zones, those that its row of `rows`
    names.
    """
    place = current_place()
    each = place.zones // len(place.devices)
    own = np.asarray(rows)[place.own_rows.start // each : place.own_rows.stop // each]
    return from_own_rows(cells.on(place)[(own + each * np.arange(len(own))[:, None]).ravel()], place)
