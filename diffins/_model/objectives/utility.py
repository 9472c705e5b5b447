"""Expected utility, stated as the sure loss that is as good."""

from typing import ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np

from ..._common.arrays import PerSample, PerZone, Scalar
from ..._common.errors import InputError
from ..._data.panel import Panel
from ...losses import smooth_certainty_equivalent_loss
from .base import AbstractObjective, Samples


class Utility(AbstractObjective):
    """`u⁻¹(E[u(net)])`, for CRRA utility of `wealth − net` or for exponential utility."""

    name = "utility"
    measure_name = "certainty-equivalent loss"

    # Below this share of wealth, its log continues along the tangent, so that ruin in a trial step is steep but finite.
    least_wealth: ClassVar[float] = 1e-3

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        """Utility has no kink, so `smoothing` is not needed."""
        wealth = self.crra_wealth
        floor = 0.0 if wealth is None else self.least_wealth * wealth
        return smooth_certainty_equivalent_loss(net_losses, self.risk_aversion, weights, wealth=wealth, smoothing=floor)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        wealth = self.crra_wealth
        risk = smooth_certainty_equivalent_loss(net_losses, self.risk_aversion, weights, wealth=wealth, smoothing=0.0)
        return risk if wealth is None else jnp.where(net_losses.max(axis=-1) < wealth, risk, jnp.nan)

    def check(self, panel: Panel) -> None:
        if self.crra_wealth is not None and panel.losses.most.max() >= self.crra_wealth:
            self.refuse_undefined(panel, panel.loss.host)

    def refuse_undefined(self, panel: Panel, net_loss: np.ndarray) -> NoReturn:
        if self.crra_wealth is None:
            super().refuse_undefined(panel, net_loss)
        counted = np.where(panel.weight > 0, net_loss, 0.0)
        zone, _, period = np.unravel_index(counted.argmax(), counted.shape)
        raise InputError(
            f"CRRA utility needs positive wealth, but zone {panel.zones[zone]!r} in period "
            f"{panel.periods[period]!r} loses {counted.max():.4g}, any premium included, of "
            f"objective.wealth={self.crra_wealth:g}. Raise that, or use objective.utility=exponential."
        )
