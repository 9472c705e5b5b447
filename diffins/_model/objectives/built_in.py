"""The built-in objectives: CVaR, VaR, EVaR, the chance of a shortfall, and expected utility as a sure loss."""

from typing import ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..._common.arrays import PerCell, PerSample, PerZone, Scalar
from ..._common.errors import InputError
from ..._common.smoothing import step, step_density
from ..._data.device_panel import PanelBlock
from ..._data.panel import Panel
from ...losses import (
    smooth_certainty_equivalent_loss,
    smooth_cvar,
    smooth_evar,
    smooth_shortfall_probability,
    smooth_value_at_risk,
)
from ..quantiles import ByDraw, Draws, conditional_value_at_risk, resampled_tails, value_at_risk
from .base import AbstractObjective, NetLosses, Samples


class CVaR(AbstractObjective):
    """`min_t t + E[max(net − t, 0)] / tail` (Rockafellar and Uryasev, 2000). In training, `t` is the auxiliary."""

    name = "cvar"
    measure_name = "CVaR"

    # Its gradient is spread over the whole tail, so contracts take shape quickly and never stall.
    can_stall: ClassVar[bool] = False

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        return smooth_cvar(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        return conditional_value_at_risk(net_losses, weights, self.tail)

    def resampled(self, block: PanelBlock, retained: PerCell, premium: ByDraw, period_weights: Draws) -> ByDraw:
        return premium + resampled_tails(block, retained, period_weights, self.tail)[1]

    def in_training(self, losses: NetLosses, auxiliary: PerZone, width: Scalar) -> PerZone:
        retained, weights = losses.retained.reshape(len(auxiliary), -1), losses.block.sample_weights
        level, smoothing = auxiliary * losses.spread, width * losses.spread
        return losses.premium + smooth_cvar(retained, self.tail, weights, smoothing=smoothing, level=level)

    def first_auxiliary(self, retained: PerSample, weights: PerSample, spread: PerZone) -> PerZone:
        return value_at_risk(retained, weights, self.tail) / spread


class VaR(AbstractObjective):
    """The least `t` with `P(net > t) ≤ tail`."""

    name = "var"
    measure_name = "VaR"

    # Only the samples within the smoothing of the quantile have a gradient, so it must stay wide enough to hold some.
    finest_smoothing: ClassVar[float] = 0.02

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        return smooth_value_at_risk(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        return value_at_risk(net_losses, weights, self.tail)

    def resampled(self, block: PanelBlock, retained: PerCell, premium: ByDraw, period_weights: Draws) -> ByDraw:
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


class EVaR(AbstractObjective):
    """`inf_τ τ · log(E[exp(net / τ)] / tail)` (Ahmadi-Javid, 2012)."""

    name = "evar"
    measure_name = "EVaR"

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        return smooth_evar(net_losses, self.tail, weights, smoothing=smoothing)

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        """Give each zone's exact EVaR. At a tail of 1 it is the mean, which no finite temperature reaches."""
        return jnp.where(self.tail < 1, super().exact(net_losses, weights), jnp.vecdot(net_losses, weights))

    def in_training(self, losses: NetLosses, auxiliary: PerZone, width: Scalar) -> PerZone:
        """The auxiliary is the log of `τ` in loss spreads. The smoothing keeps `τ` from reaching zero."""
        temperature = losses.spread * (width + jnp.exp(auxiliary))
        retained, weights = losses.block.samples(losses.retained)
        log_moment = jax.nn.logsumexp(retained / temperature[:, None], axis=1, b=weights, where=weights > 0)
        return losses.premium + temperature * (log_moment - jnp.log(self.tail))


class Shortfall(AbstractObjective):
    """`P(net > threshold)`."""

    name = "shortfall"
    measure_name = "chance of shortfall"
    threshold: float = 0.25

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        return smooth_shortfall_probability(net_losses, self.threshold, weights, smoothing=smoothing)

    def scale(self, panel: Panel, loss_unit: float) -> float:
        return 1 / loss_unit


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
