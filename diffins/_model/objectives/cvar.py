"""Conditional value at risk: the mean of the worst `tail` share of net losses."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ... import losses, measures
from ..._common.smoothing import for_cells, hinge
from .base import AbstractObjective, Array, Samples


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

    def exact(self, net_losses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return measures.cvar(net_losses, self.tail, weights)

    def in_training(self, samples: Samples, auxiliary: Array, width: Array) -> Array:
        level = auxiliary * samples.spread
        excess = hinge(samples.retained - for_cells(level, samples.retained), width * samples.spread[:, None, None])
        return samples.premium + level + samples.mean(excess) / self.tail

    def unsmoothed(self, samples: Samples) -> Array:
        level = samples.quantile(self.tail)
        excess = jnp.maximum(samples.retained - level[:, None, None], 0.0)
        return samples.premium + level + samples.mean(excess) / self.tail

    def first_auxiliary(self, retained: np.ndarray, weights: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return measures.value_at_risk(retained, self.tail, weights) / spread
