"""What a researcher might write, for the tests to name by its import path."""

import equinox as eqx
import jax
import jax.numpy as jnp

import diffins


class ZoneSlopes(diffins.PredictorModule):
    slopes: jax.Array

    def __init__(self, features, zones, start=0.0):
        self.slopes = jnp.full((zones, features), start)

    def __call__(self, observation):
        return self.slopes[observation.zone] @ observation.features


class EastWest(diffins.PredictorModule):
    weight: jax.Array = eqx.field(default_factory=lambda: jnp.zeros(()))

    def __call__(self, observation):
        return self.weight * jnp.sign(observation.coordinates[1]) * observation.features[0]


def cvar(net_losses, weights, smoothing, tail):
    return diffins.losses.smooth_cvar(net_losses, tail, weights, smoothing=smoothing)


def variance(net_losses, weights, smoothing, factor=1.0):
    return factor * weights @ (net_losses - weights @ net_losses) ** 2


def linear(features, key):
    return eqx.nn.Linear(features, "scalar", use_bias=False, key=key)


def least_squares(arrays, key, penalty=0.0):
    rows, targets = arrays.features[arrays.observed], arrays.targets[arrays.observed]
    weights = jnp.linalg.solve(rows.T @ rows + penalty * jnp.eye(rows.shape[1]), rows.T @ targets)
    return eqx.tree_at(lambda module: module.weight, linear(len(weights), key), weights[None])
