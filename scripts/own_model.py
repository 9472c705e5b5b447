"""A network with zone embeddings, trained on an expectile: python scripts/own_model.py [OUT]

It sets joint against two-stage training at two premium caps, on the built-in synthetic portfolio.
docs/your-own-model.md walks through it.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import pandas as pd

import diffins


class ZoneNet(diffins.PredictorModule):
    """A small network of the weather, the zone's place, and a learned vector for each zone."""

    embedding: jax.Array
    network: eqx.nn.MLP

    def __init__(self, features: int, zones: int, key: jax.Array, width: int = 8, embedding_size: int = 2) -> None:
        self.embedding = jnp.zeros((zones, embedding_size))
        self.network = eqx.nn.MLP(features + embedding_size + 2, "scalar", width, depth=1, key=key)

    def __call__(self, observation: diffins.Observation) -> jax.Array:
        place = jnp.radians(observation.coordinates)
        return self.network(jnp.concatenate([observation.features, self.embedding[observation.zone], place]))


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


def main(out: Path) -> None:
    table = diffins.synthetic_portfolio(zones=20, periods=40)
    settings = {
        "data": {"features": ["rain_*", "heat_*"], "exposure": "hectares", "coordinates": ["lat", "lon"]},
        "predictor": ZoneNet,
        "objective": expectile,
        "evaluate": {"folds": 2},
    }

    caps = {"pricing.max_premium": [0.02, 0.05]}
    sweeps = {method: diffins.sweep(table, grid=caps, method=method, **settings) for method in ("two_stage", "joint")}
    rows = pd.concat(sweeps, names=["method"]).reset_index("method")
    print(rows[["method", *caps, "held_out_risk_reduction", "held_out_mean_premium"]].to_string(index=False))

    def show(step: diffins.TrainingStep) -> None:
        if step.fit == "all periods" and step.step % 50 == 0:
            size = jnp.abs(step.parameters["predictor"].embedding).mean()
            print(f"step {step.step}: expectile {step.objective:.4f}, premium {step.premium:.4f}, embedding {size:.3f}")

    optimiser = optax.chain(optax.clip_by_global_norm(10.0), optax.adam(optax.cosine_decay_schedule(0.03, 200)))
    diffins.train(table, **settings, optimizer=optimiser, callback=show, out=out, overwrite=True)

    payouts = diffins.load(out, predictor=ZoneNet).pay(table[table["period"] == 40])
    print(f"Wrote {out}. In the last period it pays {(payouts['payout'] > 0).sum()} of {len(payouts)} zones.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "checkpoints/own_model"))
