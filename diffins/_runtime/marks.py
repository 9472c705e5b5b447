"""How a program or a pass tells which of its arrays do not simply have zones first."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax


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
