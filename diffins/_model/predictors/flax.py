"""A Flax NNX module as an Equinox one. Flax is never imported here, unless the user's code has imported it."""

import itertools
import sys
from typing import Any

import equinox as eqx
import jax

from ..._common.arrays import Array


def loaded_nnx() -> Any:
    return sys.modules.get("flax.nnx")


class FlaxModule(eqx.Module):
    """Only its `nnx.Param` variables are trained."""

    graph: Any = eqx.field(static=True)
    parameters: Any
    streams: Any  # each stream's number, in place of its random key
    others: Any

    def merged(self, key: Array | None = None) -> Any:
        """Give the Flax module. Its dropout acts only with a `key`."""
        first_key = jax.random.key(0) if key is None else key
        keys = jax.tree.map(lambda number: jax.random.fold_in(first_key, number), self.streams)
        module = loaded_nnx().merge(self.graph, self.parameters, keys, jax.lax.stop_gradient(self.others), copy=True)
        module.eval()
        module.set_attributes(deterministic=key is None, raise_if_not_found=False)
        return module

    def __call__(self, features: Array, key: Array | None = None) -> Array:
        return self.merged(key)(features)


def as_equinox(module: Any) -> Any:
    """Wrap a Flax NNX module, and leave anything else as it is."""
    if not ((nnx := loaded_nnx()) and isinstance(module, nnx.Module)):
        return module
    graph, parameters, keys, others = nnx.split(nnx.clone(module), nnx.Param, nnx.RngKey, ...)
    numbers = itertools.count()
    return FlaxModule(graph, parameters, jax.tree.map(lambda _: next(numbers), keys), others)
