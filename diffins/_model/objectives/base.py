"""What every objective provides."""

from typing import Any, ClassVar, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, PerCell, PerPeriod, PerSample, PerZone, Scalar, TracedNumbers
from ..._common.errors import SolveError
from ..._data.device_panel import PanelBlock, ZoneMeans
from ..._data.panel import Panel
from ..quantiles import ByDraw, Draws

Samples = Float[Array, " samples"]  # of one zone


class NetLosses(NamedTuple):
    """A block of zones as the training loop holds it. Losses, premiums and spreads are in the `loss_unit`."""

    block: PanelBlock
    retained: PerCell  # losses less payouts
    premium: PerZone
    spread: PerZone  # of the zone's losses
    loss_unit: Scalar

    @property
    def net(self) -> PerCell:
        return self.retained + self.premium[:, None, None]


class AbstractObjective(TracedNumbers):
    """A subclass needs only a `name` and `risk`. Quicker `exact`, `resampled` and `in_training` are optional."""

    tail: Scalar
    across: str = eqx.field(static=True)
    utility: str = eqx.field(static=True)
    risk_aversion: Scalar
    wealth: Scalar

    name: ClassVar[str]
    # Where smoothing ends, in loss spreads, when contracts are to fit every sample.
    finest_smoothing: ClassVar[float] = 0.001
    # Whether training may end well short of the optimum, which the yardsticks of a run then allow for.
    can_stall: ClassVar[bool] = True

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        """One zone's risk, in JAX. The weights sum to 1, and a smoothing of 0 gives the exact value."""
        raise NotImplementedError

    @property
    def measure_name(self) -> str:
        return self.name

    def exact(self, net_losses: PerSample, weights: PerSample) -> PerZone:
        """Each zone's risk in JAX, from (zones, samples) arrays. It is NaN where it is not defined."""
        return jax.vmap(self.risk, (0, 0, None))(net_losses, weights, jnp.zeros(()))

    def resampled(self, block: PanelBlock, retained: PerCell, premium: ByDraw, period_weights: Draws) -> ByDraw:
        """Give the exact risk under each row of `period_weights`, at that draw's premium."""

        def of_draw(draw: tuple[PerPeriod, PerZone]) -> PerZone:
            return self.exact(*block.reweighted(draw[0]).samples(retained + draw[1][:, None, None]))

        return jax.lax.map(of_draw, (period_weights, premium.T)).T

    def in_training(self, losses: NetLosses, auxiliary: PerZone, width: Scalar) -> PerZone:
        """Each zone's smoothed risk, in units of `loss_unit` times `scale`.

        `auxiliary` is one number for each zone that is trained with the contracts, such as CVaR's threshold. It spares
        a step any sorting or searching.
        """
        return self.smoothed(losses, width)

    def first_auxiliary(self, retained: PerSample, weights: PerSample, spread: PerZone) -> PerZone:
        return jnp.zeros(len(retained))

    def smoothed(self, losses: NetLosses, width: Scalar) -> PerZone:
        """`risk` for every zone of a block, with `width` in each zone's loss spreads."""
        net_losses, weights = losses.block.samples(losses.net * losses.loss_unit)
        return jax.vmap(self.risk)(net_losses, weights, width * losses.spread * losses.loss_unit) / losses.loss_unit

    def scale(self, panel: Panel, loss_unit: float) -> float:
        """How far the risk moves as net losses move by 1. Training divides by it. For a risk in money it is 1."""
        return 1.0

    def check(self, panel: Panel) -> None:
        """Before training, refuse losses for which the risk is not defined."""

    def refuse_undefined(self, panel: Panel, net_loss: np.ndarray) -> NoReturn:
        """Say why some zone's risk of these net losses is not a number."""
        raise SolveError(f"The {self.measure_name} of some zone is not finite. Check the table's losses.")

    @property
    def crra_wealth(self) -> Any:
        """Wealth before any loss, or None where utility is exponential and so ignores it."""
        return self.wealth if self.utility == "crra" else None

    @property
    def label(self) -> str:
        over = {"mean": "mean", "max": "worst-zone", "max_amount": "worst-amount"}[self.across]
        return f"{over} {self.measure_name}"

    @property
    def is_minimax(self) -> bool:
        return self.across != "mean"

    def zone_amounts(self, exposure: PerZone) -> PerZone:
        """What multiplies each zone's risk in a minimax."""
        return exposure if self.across == "max_amount" else 1 + 0 * exposure

    def combined(self, panel: ZoneMeans, risk: PerZone) -> Scalar:
        return panel.largest(risk * self.zone_amounts(panel.exposure)) if self.is_minimax else panel.weighted(risk)
