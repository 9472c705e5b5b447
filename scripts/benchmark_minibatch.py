"""A step of the built-in minibatch loop beside one of a plain optax loop, for scripts/benchmark.py."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from benchmark_fit import STEPS, step_seconds
from markdown_rows import show
from timing import seconds

import diffins

ZONES, PERIODS, BATCH = 500, 40, 32


class Convolution(diffins.PredictorModule):
    layer: eqx.nn.Conv1d
    head: eqx.nn.MLP

    def __init__(self, series_shape: tuple[int, int], key: jax.Array) -> None:
        self.layer = eqx.nn.Conv1d(series_shape[0], 16, 14, stride=7, key=key)
        self.head = eqx.nn.MLP(16 * (series_shape[1] // 7 - 1), "scalar", 32, 1, key=key)

    def __call__(self, observation: diffins.Observation) -> jax.Array:
        return self.head(jax.nn.gelu(self.layer(observation.standardised_series)).ravel())


def perceptron(features: int, key: jax.Array) -> eqx.nn.MLP:
    return eqx.nn.MLP(features, "scalar", 64, 2, key=key)


def plain_optax(module: eqx.Module, arrays: diffins.Arrays) -> float:
    """The least that such a loop can do: squared error alone, on series that were standardised beforehand."""
    is_dated = isinstance(module, diffins.PredictorModule)
    inputs = arrays.series if is_dated else arrays.features
    inputs, adam = (inputs - inputs.mean(axis=1, keepdims=True)) / inputs.std(), optax.adam(1e-3)

    def loss(module: eqx.Module, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        network = (lambda series: module.head(jax.nn.gelu(module.layer(series)).ravel())) if is_dated else module
        return jnp.mean((jax.vmap(jax.vmap(network))(inputs) - targets) ** 2)

    @eqx.filter_jit
    def step(
        module: eqx.Module, state: optax.OptState, inputs: jax.Array, targets: jax.Array, rows: jax.Array
    ) -> tuple:
        updates, state = adam.update(eqx.filter_grad(loss)(module, inputs[rows], targets[rows]), state)
        return eqx.apply_updates(module, updates), state

    def chunk() -> tuple:
        carried = module, first_state
        for rows in batches:
            carried = step(*carried, inputs, targets, rows)
        return carried

    batches, targets = np.random.default_rng(0).integers(ZONES, size=(STEPS, BATCH)), arrays.targets
    first_state = adam.init(eqx.filter(module, eqx.is_inexact_array))
    return seconds(chunk, 3) / STEPS


def table() -> None:
    show("network", "plain optax, ms", "least squares, ms", "joint, ms", header=True)
    synthetic, key = {"zones": ZONES, "periods": PERIODS, "daily": True}, jax.random.key(0)
    optimizer = {"batch_zones": BATCH, "least_squares_steps": 1, "steps": 1}
    for network in (Convolution, perceptron):
        given = {"predictor": {"_target_": network, "covers": 0}, "synthetic": synthetic}
        arrays = diffins.arrays(**given)
        module = network(arrays.series.shape[2:] if network is Convolution else arrays.features.shape[-1], key)
        own = [step_seconds(None, phase, optimizer, **given) for phase in ("least_squares_steps", "steps")]
        show(network.__name__.lower(), *(f"{1e3 * cost:.2f}" for cost in (plain_optax(module, arrays), *own)))
