"""Value at risk: the level that net losses pass in a `tail` share of periods."""

from typing import ClassVar

import jax.numpy as jnp
from jax.lax import stop_gradient

from ... import losses
from ..._common.smoothing import step, step_density
from ..._data.block import PanelBlock
from ..quantiles import resampled_tails, value_at_risk
from .base import AbstractObjective, Array, NetLosses


class VaR(AbstractObjective):
    """The least `t` with `P(net > t) ≤ tail`."""

    name: str = "var"

    # Only the samples within the smoothing of the quantile have a gradient, so it must stay wide enough to hold some.
    finest_smoothing: ClassVar[float] = 0.02

    @property
    def measure_name(self) -> str:
        return "VaR"

    def risk(self, net_losses: Array, weights: Array, smoothing: Array) -> Array:
        return losses.smooth_value_at_risk(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: Array, weights: Array) -> Array:
        return value_at_risk(net_losses, weights, self.tail)

    def resampled(self, block: PanelBlock, retained: Array, premium: Array, period_weights: Array) -> Array:
        return premium + resampled_tails(block, retained, period_weights, self.tail)[0]

    def in_training(self, samples: NetLosses, auxiliary: Array, width: Array) -> Array:
        """The auxiliary tracks the quantile. By the implicit function theorem, `d VaR = d P(net > t) / density`."""
        level = auxiliary * samples.spread
        excess = samples.retained - stop_gradient(level)[:, None, None]
        reach = width * samples.spread[:, None, None]
        above = samples.mean(step(excess, reach))
        density = stop_gradient(samples.mean(step_density(excess, reach))) + 1e-3 / samples.spread

        # Aim at the middle of the sample that VaR picks, not at the edge between two.
        rank = jnp.minimum(jnp.floor(self.tail * samples.count + 1e-3) + 0.5, samples.count - 0.5)
        wanted = jnp.maximum(rank / jnp.maximum(samples.count, 1), 1e-6)
        tracking = (level - stop_gradient(level)) * stop_gradient(1 - above / wanted)
        return samples.premium + stop_gradient(level) + (above - stop_gradient(above)) / density + tracking

    def unsmoothed(self, samples: NetLosses) -> Array:
        return samples.premium + samples.quantile(self.tail)

    def first_auxiliary(self, retained: Array, weights: Array, spread: Array) -> Array:
        return self.exact(retained, weights) / spread
