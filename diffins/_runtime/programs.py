"""Programs over all zones, and the passes inside them that go over the cells one block of zones at a time.

In both, positional arguments have zones first, and keyword arguments are the same for every zone. Results have zones
first, unless they are single numbers or are marked. Inside a program the zones are padded with some that have no
history, a sum over them spans all devices and hosts, and only a pass may touch cells.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.tracker import counted, timed
from .arrays import DeviceArray, ZoneArray, fetch, from_own_rows, padded_rows
from .block_runner import ByCell, Common, by_kind, over_blocks, run_streamed, streaming_for, unmarked, whole_program
from .blocks import Place, ZoneSplit
from .compiler import Call, traced_for


def program(function: Callable, exact: bool = False, repeats: int = 1) -> Callable[..., Any]:
    """Compile `function` whole, in float32. Its results stay on the devices until they are fetched.

    A panel turns into its `DevicePanel`. Inside another program, it is a plain call.
    """

    @wraps(function)
    def run(*by_zone: Any, **common: Any) -> Any:
        if traced_for.get() or streaming_for.get():
            return unmarked(function(*by_zone, **common))
        arguments = [each.for_program() if hasattr(each, "for_program") else each for each in by_zone]
        return _launched(function, _split_of(by_zone), exact, arguments, common, repeats)

    return run


def exact_program(function: Callable) -> Callable[..., Any]:
    """Compile a program for figures that are written. It is in float64, if need be on the host's CPU."""
    return program(function, exact=True)


def over_zones(visit: Callable, exact: bool = False) -> Callable[..., Any]:
    """Turn a function of one block of zones into a pass over all. A panel turns into its `PanelBlock`.

    Called from the host, it is a program of its own, whose results are fetched unless they are `ByCell`.
    """

    @wraps(visit)
    def run(*by_zone: Any, **common: Any) -> Any:
        arguments = [each.for_blocks() if hasattr(each, "for_blocks") else each for each in by_zone]
        if traced_for.get() or streaming_for.get():
            return unmarked(over_blocks(visit, arguments, common))
        results = _launched(over_blocks, _split_of(by_zone), exact, arguments, common, visit=visit)
        cells, rest = eqx.partition(results, lambda leaf: isinstance(leaf, ZoneArray) and leaf.is_cells)
        return eqx.combine(cells, fetch(rest))

    return run


def exactly_over_zones(visit: Callable) -> Callable[..., Any]:
    """Called from the host, it is an `exact_program`. Inside a program, every pass has that program's precision."""
    return over_zones(visit, exact=True)


def compiled_whole(function: Callable) -> Callable[..., Any]:
    """Compile a function whole, for a part of a program that reads no cells.

    It is then one launch even where the program is streamed.
    """

    @wraps(function)
    def run(*arguments: Any) -> Any:
        streaming = None if traced_for.get() else streaming_for.get()
        if streaming is None or any(isinstance(leaf, ZoneArray) for leaf in jax.tree.leaves(arguments)):
            return function(*arguments)
        return Call.of(function, streaming[1], arguments).launch()

    return run


@contextmanager
def as_one_program(zones: int) -> Iterator[None]:
    """Make every program and pass a plain call on all zones, for a caller that is itself being traced."""
    token = traced_for.set(Place((None,), zones, zones, float64=False, streams=False))
    try:
        with jax.enable_x64(False), jax.default_matmul_precision("highest"):
            yield
    finally:
        traced_for.reset(token)


def last_of(trial: Callable[[Any], tuple[Any, Any]], search: Any) -> Any:
    """Repeat, inside a program, `search, result = trial(search)` until `search.is_done`. The trial is compiled once."""
    once: Any = jax.jit(trial) if traced_for.get() else trial
    blank = jax.tree.map(jnp.zeros_like, once.eval_shape(search)[1]) if traced_for.get() else None
    return jax.lax.while_loop(lambda state: ~state[0].is_done, lambda state: once(state[0]), (search, blank))[1]


def _split_of(by_zone: tuple) -> ZoneSplit:
    first = by_zone[0]
    if isinstance(first, ZoneSplit):
        return first
    return getattr(first, "blocks", None) or ZoneSplit(first.shape[0], float(np.prod(first.shape[1:])))


def _launched(
    function: Callable, blocks: ZoneSplit, exact: bool, by_zone: list, common: dict, repeats: int = 1, visit: Any = None
) -> Any:
    place = blocks.place(exact)

    def placed(leaf: Any, by_zone: bool) -> Any:
        if isinstance(leaf, Common):
            return jax.tree.map(partial(placed, by_zone=False), leaf)
        if isinstance(leaf, ZoneArray):
            if not leaf.is_cells or blocks.is_one_block:
                return leaf.on(place)
            return leaf if place.streams else ByCell(leaf.on(place))
        if isinstance(leaf, DeviceArray):
            return leaf.stored
        if by_zone and eqx.is_array(leaf) and leaf.ndim:
            return from_own_rows(padded_rows(np.asarray(leaf), place), place)
        return None if isinstance(leaf, ZoneSplit) else leaf

    with timed("device"):
        by_zone = jax.tree.map(partial(placed, by_zone=True), by_zone, is_leaf=lambda node: isinstance(node, Common))
        common = jax.tree.map(partial(placed, by_zone=False), common)
    if place.streams and any(isinstance(leaf, ZoneArray) for leaf in jax.tree.leaves((by_zone, common))):
        results = run_streamed(function, blocks, place, by_zone, common, visit)
    else:
        results = Call.of(whole_program, place, (function, visit, by_zone, common), repeats).launch()
    # Launches that pile up would hold their memory together.
    if blocks.is_large or place.devices != blocks.devices:
        counted("waits")
        with timed("device" if place.devices == blocks.devices else "host"):
            jax.block_until_ready(results)

    def held(array: Any, has_zones: bool, is_cells: bool) -> DeviceArray:
        if isinstance(array, ZoneArray):
            return array
        return ZoneArray(array, blocks, place, is_cells) if has_zones else DeviceArray(array)

    return unmarked(by_kind(held, results))
