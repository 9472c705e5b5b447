"""The chance that net losses pass a threshold, such as a poverty line."""

from ... import losses
from ..._common.smoothing import step
from ..._data.panel import Panel
from .base import AbstractObjective, Array, NetLosses


class Shortfall(AbstractObjective):
    """`P(net > threshold)`."""

    name: str = "shortfall"
    threshold: float = 0.25

    @property
    def measure_name(self) -> str:
        return "chance of shortfall"

    def risk(self, net_losses: Array, weights: Array, smoothing: Array) -> Array:
        return losses.smooth_shortfall_probability(net_losses, self.threshold, weights, smoothing=smoothing)

    def in_training(self, samples: NetLosses, auxiliary: Array, width: Array) -> Array:
        excess = samples.retained + samples.premium[:, None, None] - self.threshold / samples.loss_unit
        return samples.mean(step(excess, width * samples.spread[:, None, None])) / samples.loss_unit

    def scale(self, panel: Panel, loss_unit: float) -> float:
        return 1 / loss_unit
