"""Entropic value at risk: the tightest Chernoff bound on the value at risk."""

import jax.numpy as jnp

from ... import losses
from .base import AbstractObjective, Array, NetLosses


class EVaR(AbstractObjective):
    """`inf_τ τ · log(E[exp(net / τ)] / tail)` (Ahmadi-Javid, 2012)."""

    name: str = "evar"

    @property
    def measure_name(self) -> str:
        return "EVaR"

    def risk(self, net_losses: Array, weights: Array, smoothing: Array) -> Array:
        return losses.smooth_evar(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: Array, weights: Array) -> Array:
        """At a tail of 1 it is the mean, which no finite temperature reaches."""
        return jnp.where(self.tail < 1, super().exact(net_losses, weights), jnp.vecdot(net_losses, weights))

    def in_training(self, samples: NetLosses, auxiliary: Array, width: Array) -> Array:
        """The auxiliary is the log of `τ` in loss spreads. The smoothing keeps `τ` from reaching zero."""
        temperature = samples.spread * (width + jnp.exp(auxiliary))
        log_moment = samples.log_mean_exp(samples.retained / temperature[:, None, None])
        return samples.premium + temperature * (log_moment - jnp.log(self.tail))
