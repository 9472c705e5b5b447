"""Stock Equinox layers, put together as a researcher might."""

import equinox as eqx
import jax
import jax.numpy as jnp

import diffins


class Convolution(diffins.PredictorModule):
    layer: eqx.nn.Conv1d
    dropout: eqx.nn.Dropout
    head: eqx.nn.Linear

    def __init__(self, series_shape, key, dropout=0.1):
        variables, steps = series_shape
        self.layer = eqx.nn.Conv1d(variables, 4, 14, stride=14, key=key)
        self.dropout = eqx.nn.Dropout(dropout)
        self.head = eqx.nn.Linear(4 * (steps // 14), "scalar", key=key)

    def __call__(self, observation):
        hidden = jax.nn.gelu(self.layer(observation.standardised_series))
        return self.head(self.dropout(hidden, key=observation.key).ravel())


def fortnights(observation):
    series = observation.standardised_series
    return series[:, : series.shape[1] // 14 * 14].reshape(len(series), -1, 14).mean(axis=-1).T * 3


class Recurrent(diffins.PredictorModule):
    """Its first state is float32 whatever JAX's setting."""

    cell: eqx.nn.GRUCell

    def __init__(self, series_shape, key):
        self.cell = eqx.nn.GRUCell(series_shape[0], 6, key=key)

    def __call__(self, observation):
        def advance(state, fortnight):
            return self.cell(fortnight, state), None

        return jax.lax.scan(advance, jnp.zeros(6, jnp.float32), fortnights(observation))[0].sum()


class Attention(diffins.PredictorModule):
    layer: eqx.nn.MultiheadAttention
    weights: jax.Array
    earlier: jax.Array  # flags, which are not trained

    def __init__(self, series_shape, key):
        size, variables = series_shape[1] // 14, series_shape[0]
        self.layer = eqx.nn.MultiheadAttention(1, variables, dropout_p=0.1, key=key)
        self.weights, self.earlier = jnp.zeros((size, variables)), jnp.tri(size, dtype=bool)

    def __call__(self, observation):
        rows = fortnights(observation)
        return jnp.sum(self.weights * (rows + self.layer(rows, rows, rows, self.earlier, key=observation.key)))


def small_mlp(features, key):
    return eqx.nn.MLP(features, "scalar", 8, 1, key=key)
