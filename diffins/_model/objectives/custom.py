"""A user's own objective: one JAX function of a zone's net losses, their weights and a smoothing."""

from typing import ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Scalar
from ..._common.errors import InputError
from ..._common.options import CUSTOM, UsersCode
from ..._data.device_panel import PanelBlock
from ..._data.panel import Panel
from ..._runtime import exactly_over_zones
from ..contracts import loss_unit_of
from .base import AbstractObjective, Samples

_FORM = "It must be a JAX function of (net_losses, weights, smoothing) that returns one number."


class CustomObjective(AbstractObjective):
    name = CUSTOM
    code: UsersCode = eqx.field(static=True)

    # In units of money: wide enough that a risk made of jumps shows a slope when its scale is measured.
    probing_width: ClassVar[float] = 0.3

    @property
    def measure_name(self) -> str:
        return self.code.path.replace(":", ".").rpartition(".")[2]

    def risk(self, net_losses: Samples, weights: Samples, smoothing: Scalar) -> Scalar:
        function = self.code.loaded
        if not callable(function):
            raise InputError(f"The objective {self.code.path} cannot be called. {_FORM}")
        options = self.code.arguments(tail=self.tail, risk_aversion=self.risk_aversion, wealth=self.wealth)
        try:
            value = jnp.asarray(function(net_losses, weights, smoothing, **options))
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"The objective {self.code.path} failed ({cause}). {_FORM}") from error
        if value.shape:
            raise InputError(f"The objective {self.code.path} returns shape {value.shape}. {_FORM}")
        return value

    def refuse_undefined(self, panel: Panel, net_loss: np.ndarray) -> NoReturn:
        raise InputError(
            f"The objective {self.code.path} is not finite at a smoothing of 0, where it must give the exact "
            "risk. Guard any division by the smoothing, or build on diffins.losses."
        )

    def scale(self, panel: Panel, loss_unit: float) -> float:
        """The mean size of its gradient, which serves a risk in any units, such as a variance or a chance."""
        return panel.average(_probed(panel, objective=self, loss_unit=loss_unit)[0])

    def check(self, panel: Panel) -> None:
        loss_unit = loss_unit_of(panel)
        sizes, with_a_gap = _probed(panel, objective=self, loss_unit=loss_unit)
        # Held-out periods and gaps come with weight 0, so a function that counted them would be silently wrong.
        small, large = with_a_gap[panel.known].T
        if not np.allclose(small, large, rtol=1e-6, atol=1e-9 * loss_unit, equal_nan=True):
            raise InputError(
                f"The objective {self.code.path} changes with a sample whose weight is 0. Such samples are gaps or "
                "held-out periods: weigh every mean, maximum and quantile by `weights`."
            )
        if not 0 < panel.average(sizes) < np.inf:
            raise InputError(
                f"The objective {self.code.path} has no finite, non-zero gradient in the uninsured losses, so it "
                "cannot be trained on. Use `smoothing` to round off its jumps, and keep square roots away from 0."
            )


@exactly_over_zones
def _probed(block: PanelBlock, *, objective: CustomObjective, loss_unit: Scalar) -> tuple[Float[Array, "..."], ...]:
    """The size of each zone's gradient, and its risk with a small and with a large further sample of weight 0."""
    net_losses, weights = block.samples(block.loss)
    slopes = jax.vmap(jax.grad(objective.risk), (0, 0, None))(net_losses, weights, objective.probing_width * loss_unit)

    def with_a_gap(value: Scalar) -> Scalar:
        longer = jnp.pad(net_losses, ((0, 0), (0, 1)), constant_values=value)
        return objective.exact(longer, jnp.pad(weights, ((0, 0), (0, 1))))

    return jnp.abs(slopes).sum(axis=1), jax.lax.map(with_a_gap, jnp.array([0.0, net_losses.max() + loss_unit])).T
