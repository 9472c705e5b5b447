"""A step of the built-in minibatch loop beside one of a plain optax loop, for scripts/benchmark.py."""

import timeit
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import diffins
from diffins._data.loading import load_panel
from diffins._job_settings import Settings
from diffins._learner.start import for_least_squares, in_batches
from diffins._methods import loop
from diffins._methods.training import set_up
from diffins._runtime.arrays import fetch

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


def milliseconds(chunk: Callable) -> float:
    return 1e3 * min(timeit.repeat(lambda: jax.block_until_ready(chunk()), number=1, repeat=12)) / loop.CHUNK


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

    batches, targets = np.random.default_rng(0).integers(ZONES, size=(loop.CHUNK, BATCH)), arrays.targets
    first_state = adam.init(eqx.filter(module, eqx.is_inexact_array))
    return milliseconds(chunk)


def table() -> None:
    print("| network | plain optax, ms | least squares, ms | ratio | joint, ms | ratio |\n|---|---|---|---|---|---|")
    for network in (Convolution, perceptron):
        given = {"predictor": {"_target_": network, "covers": 0}, "optimizer": {"steps": 10_000}}
        given["synthetic"] = {"zones": ZONES, "periods": PERIODS, "daily": True}
        panel, settings = load_panel(None, None, Settings(**given), [])
        index = settings.problem.predictor.fit(panel, 0).index
        joint = in_batches(set_up(panel, settings.problem, index, joint=True), BATCH)
        plain, cells = plain_optax(index.module.module, diffins.arrays(**given)), []
        for setup in (for_least_squares(joint), joint):
            own = milliseconds(lambda setup=setup: fetch(loop.take_steps(setup, setup.state, loop.CHUNK)[1]))
            cells += [f"{own:.2f}", f"{own / plain:.2f}"]
        print(f"| {network.__name__.lower()} | {plain:.2f} | {' | '.join(cells)} |", flush=True)
