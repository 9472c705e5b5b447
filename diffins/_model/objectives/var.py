"""Value at risk: the level that net losses pass in a `tail` share of periods."""

from typing import ClassVar

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Float

from ..._common.arrays import Array, PerCell, PerSample, PerZone, Scalar
from ..._common.smoothing import step, step_density
from ..._data.block import PanelBlock
from ...losses import smooth_value_at_risk
from ..quantiles import resampled_tails, value_at_risk
from .base import AbstractObjective, NetLosses


class VaR(AbstractObjective):
    """The least `t` with `P(net > t) ≤ tail`."""

    name: str = "var"

    # Only the samples within the smoothing of the quantile have a gradient, so it must stay wide enough to hold some.
    finest_smoothing: ClassVar[float] = 0.02

    @property
    def measure_name(self) -> str:
        return "VaR"

    def risk(
        self, net_losses: Float[Array, " samples"], weights: Float[Array, " samples"], smoothing: Scalar
    ) -> Scalar:
        return smooth_value_at_risk(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        return value_at_risk(net_losses, weights, self.tail)

    def resampled(
        self,
        block: PanelBlock,
        retained: PerCell,
        premium: Float[Array, "zones draws"],
        period_weights: Float[Array, "draws periods"],
    ) -> Float[Array, "zones draws"]:
        return premium + resampled_tails(block, retained, period_weights, self.tail)[0]

    def in_training(self, losses: NetLosses, auxiliary: PerZone, width: Scalar) -> PerZone:
        """The auxiliary stands for the quantile, and the value is that. Two terms of value 0 supply the gradients."""
        block, level = losses.block, auxiliary * losses.spread
        excess = losses.retained - stop_gradient(level)[:, None, None]
        reach = width * losses.spread[:, None, None]
        chance_above = block.mean(step(excess, reach))

        # For the contracts, by the implicit function theorem: d VaR = d P(net > t) / density.
        density = stop_gradient(block.mean(step_density(excess, reach))) + 1e-3 / losses.spread
        for_contracts = _gradient_only(chance_above) / density

        # For the auxiliary: it rises while too many losses lie above it, and else falls.
        for_auxiliary = _gradient_only(level) * stop_gradient(1 - chance_above / self._wanted_chance(block))
        return losses.premium + stop_gradient(level) + for_contracts + for_auxiliary

    def _wanted_chance(self, block: PanelBlock) -> PerZone:
        """The tail, moved to the middle of the sample that VaR picks, and so off the edge between two."""
        count = block.counted.sum(axis=(1, 2))
        rank = jnp.minimum(jnp.floor(self.tail * count + 1e-3) + 0.5, count - 0.5)
        return jnp.maximum(rank / jnp.maximum(count, 1), 1e-6)

    def first_auxiliary(self, retained: PerSample, weights: PerSample, spread: PerZone) -> PerZone:
        return self.exact(retained, weights) / spread


def _gradient_only(values: PerZone) -> PerZone:
    return values - stop_gradient(values)
