"""Which arrays of an index have a row for each site. A pass gives every block the rows of its own sites."""

import dataclasses
from typing import Annotated, Any, TypeVar

import equinox as eqx
import jax
import numpy as np

Arrays = TypeVar("Arrays")
BySite = Annotated[Arrays, "by site"]  # the type of a module's field whose arrays have sites first


def site_arrays(tree: Any) -> tuple[Any, Any]:
    """The tree's arrays that have sites first, and the rest. `eqx.combine` joins the two again."""
    flagged: set[int] = set()

    def flag(node: Any) -> None:
        for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
            value = getattr(node, field.name)
            if "by site" in getattr(field.type, "__metadata__", ()):
                flagged.update(map(id, jax.tree.leaves(value)))
            for part in value if isinstance(value, list) else [value]:
                flag(part)

    flag(tree)
    return eqx.partition(tree, lambda leaf: id(leaf) in flagged)


def at_sites(tables: Any, site: np.ndarray) -> Any:
    """Each table's rows for the (zones, units) sites."""
    in_order = site.shape[1] == 1 and np.array_equal(site[:, 0], np.arange(len(site)))
    return jax.tree.map(lambda table: table[: len(site), None] if in_order else table[site], tables)
