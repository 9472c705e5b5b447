"""Conditional value at risk: the mean of the worst `tail` share of net losses."""

from typing import ClassVar

import jax.numpy as jnp

from ... import losses
from ..._common.smoothing import for_cells, hinge
from ..._data.block import PanelBlock
from ..quantiles import conditional_value_at_risk, resampled_tails, value_at_risk
from .base import AbstractObjective, Array, NetLosses


class CVaR(AbstractObjective):
    """`min_t t + E[max(net − t, 0)] / tail` (Rockafellar and Uryasev, 2000). In training, `t` is the auxiliary."""

    name: str = "cvar"

    # Its gradient is spread over the whole tail, so contracts take shape quickly and never stall.
    pooled_steps: ClassVar[int] = 40
    can_stall: ClassVar[bool] = False

    @property
    def measure_name(self) -> str:
        return "CVaR"

    def risk(self, net_losses: Array, weights: Array, smoothing: Array) -> Array:
        return losses.smooth_cvar(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: Array, weights: Array) -> Array:
        return conditional_value_at_risk(net_losses, weights, self.tail)

    def resampled(self, block: PanelBlock, retained: Array, premium: Array, period_weights: Array) -> Array:
        return premium + resampled_tails(block, retained, period_weights, self.tail)[1]

    def in_training(self, samples: NetLosses, auxiliary: Array, width: Array) -> Array:
        level = auxiliary * samples.spread
        excess = hinge(samples.retained - for_cells(level, samples.retained), width * samples.spread[:, None, None])
        return samples.premium + level + samples.mean(excess) / self.tail

    def unsmoothed(self, samples: NetLosses) -> Array:
        level = samples.quantile(self.tail)
        excess = jnp.maximum(samples.retained - level[:, None, None], 0.0)
        return samples.premium + level + samples.mean(excess) / self.tail

    def first_auxiliary(self, retained: Array, weights: Array, spread: Array) -> Array:
        return value_at_risk(retained, weights, self.tail) / spread
