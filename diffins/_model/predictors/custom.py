"""A user's own predictor: an Equinox or Flax NNX module, or a class or function that makes one.

Flax is never imported here, unless the user's code has imported it.
"""

import inspect
import itertools
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import PyTree

from ..._common.arrays import Array, Scalar
from ..._common.errors import InputError
from ..._common.options import CUSTOM, failure_in_user_code
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..index import Anomalies, Bag, Index, Observation, PredictorModule
from ..index.preprocessing import series_normals, standardised
from .base import AbstractPredictor, FirstFit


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


class Custom(PredictorModule):
    """A module that is not a `PredictorModule` is given the features alone, and a key if it takes one."""

    module: Any

    def __call__(self, observation: Observation) -> Scalar:
        # Training is in float32 and paying in float64. Some layers, such as convolutions, refuse a mix of the two.
        with suppress(TypeError):
            return _output(self.module, observation)
        with suppress(TypeError):
            return _output(*_cast((self.module, observation), float))
        with jax.enable_x64(False):
            return _output(*_cast((self.module, observation), jnp.float32))


def _output(module: Any, observation: Observation) -> Scalar:
    if observation.key is None:
        module = eqx.nn.inference_mode(module)
    if isinstance(module, PredictorModule):
        output = module(observation)
    elif observation.key is not None and "key" in inspect.signature(module).parameters:
        output = module(observation.features, key=observation.key)
    else:
        output = module(observation.features)
    return jnp.reshape(output, ()) if jnp.shape(output) == (1,) else output


def users_module(module: PredictorModule) -> Any:
    """The user's own module inside an index's, or that of a bag's first member. None for a built-in one."""
    first = module.members[0] if isinstance(module, Bag) else module
    return first.module if isinstance(first, Custom) else None


def _cast(tree: PyTree, dtype: type) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


class CustomPredictor(AbstractPredictor):
    name = CUSTOM
    code: Any = None  # its `UsersCode`, unless the module is given beside it

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = for_any_module(panel, standardised(panel, self), measured_in(panel))
        index = with_module(index, self.rebuilt(index, len(panel.sites), seed).module, panel)
        return FirstFit(index, [(fold, index) for fold in folds])

    def another_start(self, panel: Panel, first: Index, seed: int) -> Index:
        fresh = self.rebuilt(first, len(panel.sites), seed)
        if eqx.tree_equal(fresh, first.module):  # it was given ready-made, or takes no key
            return super().another_start(panel, first, seed)
        return replace(first, module=fresh)

    def rebuilt(self, index: Index, sites: int, seed: int) -> Custom:
        target = as_equinox(self.code.loaded)
        if isinstance(target, eqx.Module):
            return Custom(target)
        remedy = "It must be an Equinox or Flax NNX module, or a class or function that makes one."
        if not callable(target):
            raise InputError(f"The predictor {self.code.path} cannot be called. {remedy}")
        offered = {"features": index.transform.size, "zones": sites, "key": jax.random.key(seed)}
        if nnx := loaded_nnx():
            offered["rngs"] = nnx.Rngs(seed)
        if "series_normal" in index.context:
            offered["series_shape"] = index.context["series_normal"].shape[-2:]
        arguments = self.code.arguments(**offered)
        try:
            module = as_equinox(target(**arguments))
        except Exception as error:
            raise InputError(
                f"The predictor {self.code.path} cannot be built ({failure_in_user_code(error)}). It is given "
                "`features`, `zones`, `key` and, under data.date, `series_shape` if it names them. Set any other "
                "argument as predictor.NAME=VALUE."
            ) from error
        if not isinstance(module, eqx.Module):
            raise InputError(f"The predictor {self.code.path} makes a {type(module).__name__}. {remedy}")
        return Custom(module)


def measured_in(panel: Panel) -> int:
    return len(panel.layout.measured) if panel.layout else 0


def for_any_module(panel: Panel, index: Index, measured: int) -> Index:
    """Add what else a user's module may ask for: so many `measured` series with their normals, and any neighbours."""
    context = index.context | (series_normals(panel.record, measured) if measured else {})
    if isinstance(index.transform, Anomalies) and "neighbours" not in context and (nearest := panel.neighbours):
        centre = index.transform.centre
        if panel.site is None:  # its tables are by unit
            places = len(panel.weather.others.table)
            centre = jnp.zeros((places, *centre.shape[2:])).at[panel.weather.number].set(centre)
        normal = centre[nearest["neighbours"]].swapaxes(-3, -2)
        context |= nearest | {"neighbour_normal": normal.reshape(*normal.shape[:-2], -1)}
    return replace(index, measured=measured, context=context)


def with_module(index: Index, module: Any, panel: Panel) -> Index:
    """The module is tried out first, so that whatever is wrong with it is one plain error."""
    measured = index.measured if isinstance(module, PredictorModule) else 0
    index = replace(index, module=Custom(module), measured=measured)
    size, zones = index.transform.size, len(panel.sites)
    # The last zone, since JAX would silently clamp a look-up beyond the end of an embedding.
    observation = index.blank_observation(panel.weather)._replace(zone=np.asarray(zones - 1, np.int32))
    remedy = (
        f"It must map a vector of {size} features to one number, or be a diffins.PredictorModule that maps an "
        "Observation to one."
    )
    if index.coordinates is None:
        remedy += " An observation has coordinates only where data.coordinates is set."
    if panel.series is None:
        remedy += " It has a series only where data.date is set."
    if observation.neighbours is None:
        remedy += " It has neighbours only where data.neighbours is set."
    try:
        out_of_bounds, output = _checked_call(index.module, observation)
        if not jnp.shape(output):
            eqx.filter_eval_shape(_gradient, index.module, observation._replace(key=jax.random.key(0)))
    except Exception as error:
        raise InputError(f"The predictor cannot be called ({failure_in_user_code(error)}). {remedy}") from error
    if jnp.shape(output):
        raise InputError(f"The predictor returns shape {jnp.shape(output)}. {remedy}")
    if out_of_bounds.get():
        raise InputError(
            f"The predictor looks beyond the end of one of its arrays. Build it for {zones:,} zones and {size} "
            "features, or give its class, which is then told both."
        )
    if not isinstance(module, PredictorModule) and _pools_over_zones(module, size):
        raise InputError(
            "Given several zones at once, the predictor lets one zone's features change another's output. diffins "
            "calls it on one zone at a time, and so would score and pay another model. Make it a "
            "diffins.PredictorModule that reads Observation.neighbours, and set data.neighbours."
        )
    return index


def _pools_over_zones(module: Any, features: int) -> bool:
    """Try it on (zones, features) and on (zones, samples, features), if it takes those.

    The other zones' values are only reordered, which a module that takes the mean of all its inputs does not notice.
    """
    for shape in ((features + 2,), (features + 2, features + 3)):
        inputs = np.random.default_rng(0).normal(size=(*shape, features)).astype(np.float32)
        reordered = np.concatenate([inputs[:1], np.flip(inputs[1:], axis=tuple(range(1, inputs.ndim)))])
        with suppress(Exception), jax.enable_x64(False):
            before, after = map(eqx.filter_jit(eqx.nn.inference_mode(module)), (inputs, reordered))
            is_by_zone = before.shape in (shape, (*shape, 1))
            if is_by_zone and np.abs(before[0] - after[0]).max() > 1e-4 * np.abs(before).max():
                return True
    return False


@eqx.filter_jit
def _checked_call(module: Custom, observation: Observation) -> tuple[checkify.Error, Scalar]:
    return checkify.checkify(module, checkify.index_checks)(observation)


@eqx.filter_grad
def _gradient(module: Custom, observation: Observation) -> Scalar:
    return 1.0 * module(observation)
