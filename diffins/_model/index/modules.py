"""The predictors. Each maps (rows, periods, features) inputs and a (rows, terms) context to (rows, periods).

The built-in ones run on NumPy and JAX arrays alike, so paying needs no compiler and keeps float64.
"""

from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._common.errors import InputError

Array = Any  # NumPy's or JAX's


class Given(eqx.Module):
    def __call__(self, inputs: Array, context: Array) -> Array:
        return inputs[..., 0]


class Linear(eqx.Module):
    """One set of weights for all zones."""

    weights: Array

    def __call__(self, inputs: Array, context: Array) -> Array:
        return inputs @ self.weights


class Regional(eqx.Module):
    """Weights that vary with a site's terms. Its context holds those, then its own weights on the anomalies."""

    weights: Array  # (terms, inputs)
    ceiling: Array  # height and rounding: the index levels off, so that unheard-of weather is not extrapolated

    def __call__(self, inputs: Array, context: Array) -> Array:
        terms, size = self.weights.shape
        own = context[:, terms:] @ np.eye(context.shape[1] - terms, size, dtype=context.dtype)
        line = (inputs @ (context[:, :terms] @ self.weights + own)[..., None])[..., 0]
        height, rounding = self.ceiling if isinstance(line, np.ndarray) else jax.lax.stop_gradient(self.ceiling)
        return line - (line - height + ((line - height) ** 2 + rounding**2) ** 0.5) / 2


class SiteLinear(eqx.Module):
    """Each site's own weights, which its context holds."""

    def __call__(self, inputs: Array, context: Array) -> Array:
        return (inputs @ context[..., None])[..., 0]


class MLP(eqx.Module):
    """A linear index plus a network, which also sees the site's context. The network starts silent."""

    linear: Linear
    from_context: Array
    weights: list[Array]
    biases: list[Array]

    @classmethod
    def around(cls, linear: Linear, terms: int, width: int, depth: int, seed: int) -> "MLP":
        random = np.random.default_rng(seed)
        sizes = [len(linear.weights), *[width] * depth]
        hidden = [random.normal(size=(fan_in, fan_out)) / np.sqrt(fan_in) for fan_in, fan_out in pairwise(sizes)]
        biases = [*(0.5 * random.normal(size=width) for _ in hidden), np.zeros(())]
        return cls(linear, np.zeros((terms, width)), [*hidden, np.zeros(width)], biases)

    def __call__(self, inputs: Array, context: Array) -> Array:
        maximum = inputs.__array_namespace__().maximum
        layer = inputs @ self.weights[0] + (context @ self.from_context + self.biases[0])[:, None]
        for weights, bias in zip(self.weights[1:], self.biases[1:], strict=True):
            layer = maximum(layer, 0.0) @ weights + bias
        return self.linear(inputs, context) + layer


class Bag(eqx.Module):
    """The mean of predictors trained from different seeds."""

    members: list[Any]

    def __call__(self, inputs: Array, context: Array) -> Array:
        return sum(member(inputs, context) for member in self.members) / len(self.members)


class Custom(eqx.Module):
    """A user's module, which maps one vector of standardised features to one number."""

    module: Any

    def __call__(self, inputs: Array, context: Array) -> Array:
        if isinstance(inputs, np.ndarray):
            with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
                return np.asarray(_mapped(self.module, inputs), dtype=np.float64)
        return _mapped(self.module, inputs)

    def check(self, features: int) -> None:
        remedy = f"It must be an Equinox module that maps a vector of {features} features to one number."
        try:
            shape = eqx.filter_eval_shape(self.module, jax.ShapeDtypeStruct((features,), jnp.float32)).shape
        except Exception as error:
            raise InputError(f"The predictor cannot be called ({error}). {remedy}") from error
        if shape not in ((), (1,)):
            raise InputError(f"The predictor returns shape {shape}. {remedy}")


@eqx.filter_jit
def _mapped(module: Any, inputs: Array) -> Array:
    return jax.vmap(jax.vmap(module))(inputs).reshape(inputs.shape[:2])


def skeleton(kind: str, depth: int) -> eqx.Module:
    """A built-in module's structure, for stored weights to be put into."""
    blank = np.zeros(1)
    modules = (Given(), SiteLinear(), Regional(blank, blank), Linear(blank), MLP.around(Linear(blank), 1, 1, depth, 0))
    return next(module for module in modules if type(module).__name__ == kind)
