"""The chance that net losses pass a threshold, such as a poverty line."""

from jaxtyping import Float

from ... import losses
from ..._common.arrays import Array, Scalar
from ..._data.panel import Panel
from .base import AbstractObjective


class Shortfall(AbstractObjective):
    """`P(net > threshold)`."""

    name: str = "shortfall"
    threshold: float = 0.25

    @property
    def measure_name(self) -> str:
        return "chance of shortfall"

    def risk(
        self, net_losses: Float[Array, " samples"], weights: Float[Array, " samples"], smoothing: Scalar
    ) -> Scalar:
        return losses.smooth_shortfall_probability(net_losses, self.threshold, weights, smoothing=smoothing)

    def scale(self, panel: Panel, loss_unit: float) -> float:
        return 1 / loss_unit
