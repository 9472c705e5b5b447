"""Two methods of one's own beside the built-in ones: python scripts/own_model.py

One is a plain optax loop on the smoothed objective. The other trains a predictor through the exact LP.
docs/guides/your-own-model.md walks through both.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import pandas as pd

import diffins


class ZoneNet(diffins.PredictorModule):
    """A small network of the weather and of a learned vector for each zone."""

    embedding: jax.Array
    network: eqx.nn.MLP

    def __init__(self, features: int, zones: int, key: jax.Array, width: int = 8, embedding_size: int = 2) -> None:
        self.embedding = jnp.zeros((zones, embedding_size))
        self.network = eqx.nn.MLP(features + embedding_size, "scalar", width, depth=1, key=key)

    def __call__(self, observation: diffins.Observation) -> jax.Array:
        return self.network(jnp.concatenate([observation.features, self.embedding[observation.zone]]))


def expectile(net_losses: jax.Array, weights: jax.Array, smoothing: jax.Array, level: float = 0.95) -> jax.Array:
    """The `e` with `level · E[(net − e)₊] = (1 − level) · E[(e − net)₊]` (Newey and Powell, 1987).

    It is a mean in which losses above it count `level / (1 − level)` times as much, so reweighting finds it.
    """

    def reweighted(_: int, estimate: jax.Array) -> jax.Array:
        above = jax.nn.sigmoid((net_losses - estimate) / (smoothing / 4 + 1e-12))  # a jump where smoothing is 0
        asymmetric = weights * (1 - level + (2 * level - 1) * jax.lax.stop_gradient(above))
        return asymmetric @ net_losses / asymmetric.sum()

    estimate = jax.lax.stop_gradient(jax.lax.fori_loop(0, 12, reweighted, weights @ net_losses))
    return reweighted(0, estimate)


def plain_loop(arrays: diffins.Arrays, predictor: eqx.Module, key: jax.Array, steps: int = 300) -> tuple:
    """Adam on the predictor and the contracts together, while the smoothing shrinks."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def loss(model: tuple, arrays: diffins.Arrays, smoothing: jax.Array, key: jax.Array) -> jax.Array:
        predictor, contracts = model
        index = arrays.index(predictor, key)
        squared_error = jnp.sum(arrays.weights * (index - arrays.targets) ** 2, axis=1).mean()
        return arrays.objective(index, contracts, smoothing) + 0.02 * squared_error

    @eqx.filter_jit
    def step(model: tuple, state: optax.OptState, *inputs: jax.Array) -> tuple:
        updates, state = optimiser.update(eqx.filter_grad(loss)(model, *inputs), state)
        return eqx.apply_updates(model, updates), state

    model = predictor, arrays.contracts
    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for smoothing, own_key in zip(jnp.geomspace(0.3, 0.05, steps), jax.random.split(key, steps), strict=True):
        model, state = step(model, state, arrays, smoothing, own_key)
    return model


def through_the_lp(arrays: diffins.Arrays, key: jax.Array, steps: int = 15) -> eqx.nn.Linear:
    """From least squares, a linear index descends the LP's optimum. diffins then sets the contracts."""
    features, observed = arrays.features, arrays.observed
    weights = jnp.linalg.lstsq(features[observed], arrays.targets[observed])[0]
    layer = diffins.LPLayer(arrays.losses, arrays.exposure, observed=observed)
    optimiser = optax.adam(optax.linear_schedule(0.02, 0.0, steps))
    state = optimiser.init(weights)
    for _ in range(steps):
        updates, state = optimiser.update(jax.grad(lambda weights: layer(features @ weights).optimum)(weights), state)
        weights = optax.apply_updates(weights, updates)
    linear = eqx.nn.Linear(len(weights), "scalar", use_bias=False, key=key)
    return eqx.tree_at(lambda linear: linear.weight, linear, weights[None])


def main() -> None:
    table = diffins.synthetic_portfolio(zones=20, periods=40)
    data = {"features": ["rain_*", "heat_*"], "exposure": "hectares"}
    built_in = {"methods": ["two_stage", "joint"]}
    # A method of one's own has no checks on inner folds, so the built-in ones run without them too.
    alike = {"data": data, "compare": built_in, "contract": {"withdraw": False}, "pricing": {"cross_fit": False}}
    comparisons = {
        "linear": diffins.compare(table, predictor="linear", method=through_the_lp, **alike),
        "ZoneNet": diffins.compare(table, predictor=ZoneNet, method=plain_loop, **alike),
    }
    rows = pd.concat(comparisons, names=["predictor"]).reset_index("predictor").query("method != 'none'")
    columns = ["predictor", "method", "risk_reduction", "risk_reduction_low", "risk_reduction_high", "mean_premium"]
    print(rows[columns].round(4).to_string(index=False))


if __name__ == "__main__":
    main()
