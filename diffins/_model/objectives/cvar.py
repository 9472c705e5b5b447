"""Conditional value at risk: the mean of the worst `tail` share of net losses."""

from typing import ClassVar

from jaxtyping import Float

from ..._common.arrays import Array, PerCell, PerSample, PerZone, Scalar
from ..._data.block import PanelBlock
from ...losses import smooth_cvar
from ..quantiles import conditional_value_at_risk, resampled_tails, value_at_risk
from .base import AbstractObjective, NetLosses


class CVaR(AbstractObjective):
    """`min_t t + E[max(net − t, 0)] / tail` (Rockafellar and Uryasev, 2000). In training, `t` is the auxiliary."""

    name: str = "cvar"

    # Its gradient is spread over the whole tail, so contracts take shape quickly and never stall.
    pooled_steps: ClassVar[int] = 40
    can_stall: ClassVar[bool] = False

    @property
    def measure_name(self) -> str:
        return "CVaR"

    def risk(
        self, net_losses: Float[Array, " samples"], weights: Float[Array, " samples"], smoothing: Scalar
    ) -> Scalar:
        return smooth_cvar(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        return conditional_value_at_risk(net_losses, weights, self.tail)

    def resampled(
        self,
        block: PanelBlock,
        retained: PerCell,
        premium: Float[Array, "zones draws"],
        period_weights: Float[Array, "draws periods"],
    ) -> Float[Array, "zones draws"]:
        return premium + resampled_tails(block, retained, period_weights, self.tail)[1]

    def in_training(self, losses: NetLosses, auxiliary: PerZone, width: Scalar) -> PerZone:
        retained, weights = losses.retained.reshape(len(auxiliary), -1), losses.block.sample_weights
        level, smoothing = auxiliary * losses.spread, width * losses.spread
        return losses.premium + smooth_cvar(retained, self.tail, weights, smoothing=smoothing, level=level)

    def first_auxiliary(self, retained: PerSample, weights: PerSample, spread: PerZone) -> PerZone:
        return value_at_risk(retained, weights, self.tail) / spread
