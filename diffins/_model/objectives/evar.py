"""Entropic value at risk: the tightest Chernoff bound on the value at risk."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._common.arrays import Array, PerSample, PerZone, Scalar
from ...losses import smooth_evar
from .base import AbstractObjective, NetLosses


class EVaR(AbstractObjective):
    """`inf_τ τ · log(E[exp(net / τ)] / tail)` (Ahmadi-Javid, 2012)."""

    name: str = "evar"

    @property
    def measure_name(self) -> str:
        return "EVaR"

    def risk(
        self, net_losses: Float[Array, " samples"], weights: Float[Array, " samples"], smoothing: Scalar
    ) -> Scalar:
        return smooth_evar(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        """At a tail of 1 it is the mean, which no finite temperature reaches."""
        return jnp.where(self.tail < 1, super().exact(net_losses, weights), jnp.vecdot(net_losses, weights))

    def in_training(self, losses: NetLosses, auxiliary: PerZone, width: Scalar) -> PerZone:
        """The auxiliary is the log of `τ` in loss spreads. The smoothing keeps `τ` from reaching zero."""
        temperature = losses.spread * (width + jnp.exp(auxiliary))
        retained, weights = losses.block.samples(losses.retained)
        log_moment = jax.nn.logsumexp(retained / temperature[:, None], axis=1, b=weights, where=weights > 0)
        return losses.premium + temperature * (log_moment - jnp.log(self.tail))
