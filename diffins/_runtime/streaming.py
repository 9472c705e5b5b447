"""`compute.stream`: the cells stay in the host's memory, and every pass sends them to the devices block by block."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.tracker import counted, timed
from .arrays import ZoneArray, from_own_rows, own_rows
from .block_runner import (
    Common,
    by_kind,
    current_place,
    in_precision,
    is_marked,
    over_blocks,
    sorted_out,
    streaming_for,
    unmarked,
    whole_program,
)
from .blocks import Place, ZoneSplit
from .compiler import Call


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
                return streamed_pass(blocks, place, visit, by_zone, common)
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


def streamed_pass(blocks: ZoneSplit, place: Place, visit: Callable, by_zone: list, common: dict) -> Any:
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
