"""A user's own predictor: an Equinox module, or a class or function that makes one."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from ..._common.arrays import Scalar
from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._settings import CUSTOM
from ..index import Index, Observation, PredictorModule
from ..index.preprocessing import standardised
from .base import AbstractPredictor, Fit


class Custom(PredictorModule):
    """A module that is not a `PredictorModule` is given the features alone."""

    module: Any

    def __call__(self, observation: Observation) -> Scalar:
        output = self.module(observation if isinstance(self.module, PredictorModule) else observation.features)
        return jnp.reshape(output, ()) if jnp.shape(output) == (1,) else output


class CustomPredictor(AbstractPredictor):
    name: str = CUSTOM

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> Fit:
        index = standardised(panel, self)
        index = replace(index, module=self.rebuilt(index, panel.site_count, seed))
        if panel.layout and isinstance(index.module.module, PredictorModule):
            index = replace(index, measured=len(panel.layout.measured))
        self._try_out(index, panel)
        return Fit(index, [(fold, index) for fold in folds])

    def another_start(self, panel: Panel, first: Index, seed: int) -> Index:
        fresh = self.rebuilt(first, panel.site_count, seed)
        if eqx.tree_equal(fresh, first.module):  # it was given ready-made, or takes no key
            return super().another_start(panel, first, seed)
        return replace(first, module=fresh)

    def rebuilt(self, index: Index, sites: int, seed: int) -> Custom:
        target = self.loaded_target()
        if isinstance(target, eqx.Module):
            return Custom(target)
        remedy = "It must be an Equinox module, or a class or function that makes one."
        if not callable(target):
            raise InputError(f"The predictor {self.target_path} cannot be called. {remedy}")
        sizes = {"features": index.transform.size, "zones": sites}
        arguments = self.arguments_for(target, **sizes, key=jax.random.key(seed))
        try:
            module = target(**arguments)
        except Exception as error:
            raise InputError(
                f"The predictor {self.target_path} cannot be built ({error}). It is given `features`, `zones` and "
                "`key` if it names them. Set any other argument as predictor.NAME=VALUE."
            ) from error
        if not isinstance(module, eqx.Module):
            raise InputError(f"The predictor {self.target_path} makes a {type(module).__name__}. {remedy}")
        return Custom(module)

    def _try_out(self, index: Index, panel: Panel) -> None:
        """On the last zone, since JAX would silently clamp a look-up beyond the end of an embedding."""
        size, zones = index.transform.size, panel.site_count
        series = (
            np.zeros((index.measured, panel.series.shape[-1]), np.float32) if panel.series and index.measured else None
        )
        coordinates = None if index.coordinates is None else index.coordinates[-1]
        observation = Observation(np.zeros(size, np.float32), np.asarray(zones - 1, np.int32), coordinates, {}, series)
        remedy = (
            f"It must map a vector of {size} features to one number, or be a diffins.PredictorModule that maps an "
            "Observation to one."
        )
        if index.coordinates is None:
            remedy += " An observation has coordinates only where data.coordinates is set."
        if panel.series is None:
            remedy += " It has a series only where data.date is set."
        try:
            out_of_bounds, output = _checked_call(index.module, observation)
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"The predictor cannot be called ({cause}). {remedy}") from error
        if jnp.shape(output):
            raise InputError(f"The predictor returns shape {jnp.shape(output)}. {remedy}")
        if out_of_bounds.get():
            raise InputError(
                f"The predictor looks beyond the end of one of its arrays. Build it for {zones:,} zones and {size} "
                "features, or give its class, which is then told both."
            )


@eqx.filter_jit
def _checked_call(module: Custom, observation: Observation) -> Any:
    return checkify.checkify(module, checkify.index_checks)(observation)
