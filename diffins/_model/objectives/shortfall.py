"""The chance that net losses pass a threshold, such as a poverty line."""

from ... import losses
from ..._common.smoothing import step
from ..._data.panel import Panel
from .base import AbstractObjective, Array, Samples


class Shortfall(AbstractObjective):
    """`P(net > threshold)`."""

    name: str = "shortfall"
    threshold: float = 0.25

    @property
    def measure_name(self) -> str:
        return "chance of shortfall"

    def risk(self, net_losses: Array, weights: Array, smoothing: Array) -> Array:
        return losses.smooth_shortfall_probability(net_losses, self.threshold, weights, smoothing=smoothing)

    def in_training(self, samples: Samples, auxiliary: Array, width: Array) -> Array:
        excess = samples.retained + samples.premium[:, None, None] - self.threshold / samples.money
        return samples.mean(step(excess, width * samples.spread[:, None, None])) / samples.money

    def scale(self, panel: Panel, money: float) -> float:
        return 1 / money
