"""A user's own objective: one JAX function of a zone's net losses, their weights and a smoothing."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._runtime.exact import in_float64
from ..._settings import CUSTOM
from .base import AbstractObjective, Array

_FORM = "It must be a JAX function of (net_losses, weights, smoothing) that returns one number."


class CustomObjective(AbstractObjective):
    name: str = CUSTOM

    # In units of money: wide enough that a risk made of jumps shows a slope when its scale is measured.
    probing_width: ClassVar[float] = 0.3

    @property
    def measure_name(self) -> str:
        return (self.target_path or "risk").replace(":", ".").rpartition(".")[2]

    def for_tracing(self) -> Self:
        return self.model_copy(update={"target": self.loaded_target()})

    def risk(self, net_losses: Array, weights: Array, smoothing: Array) -> Array:
        function = self.loaded_target()
        if not callable(function):
            raise InputError(f"The objective {self.target_path} cannot be called. {_FORM}")
        options = self.arguments_for(function, tail=self.tail, risk_aversion=self.risk_aversion, wealth=self.wealth)
        try:
            value = jnp.asarray(function(net_losses, weights, smoothing, **options))
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"The objective {self.target_path} failed ({cause}). {_FORM}") from error
        if value.shape:
            raise InputError(f"The objective {self.target_path} returns shape {value.shape}. {_FORM}")
        return value

    def exact(self, net_losses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        risk = super().exact(net_losses, weights)
        if not np.isfinite(risk).all():
            raise InputError(
                f"The objective {self.target_path} is not finite at a smoothing of 0, where it must give the exact "
                "risk. Guard any division by the smoothing, or build on diffins.losses."
            )
        return risk

    def scale(self, panel: Panel, money: float) -> float:
        """The mean size of its gradient, which serves a risk in any units, such as a variance or a chance."""
        net_losses, weights = panel.samples(panel.loss)
        weights = np.broadcast_to(weights / weights.sum(axis=1, keepdims=True), net_losses.shape)
        self._refuse_ignored_weights(net_losses[panel.known][:1], weights[panel.known][:1], money)
        slopes = in_float64(_slopes, self.for_tracing(), net_losses, weights, self.probing_width * money)
        sizes = np.abs(slopes).sum(axis=1)[panel.known]
        if not (np.isfinite(sizes).all() and sizes.any()):
            raise InputError(
                f"The objective {self.target_path} has no finite, non-zero gradient in the uninsured losses, so it "
                "cannot be trained on. Use `smoothing` to round off its jumps, and keep square roots away from 0."
            )
        return float(sizes.mean())

    def _refuse_ignored_weights(self, net_losses: np.ndarray, weights: np.ndarray, money: float) -> None:
        """Held-out periods and gaps come with weight 0, so a function that counted them would be silently wrong."""
        with_a_gap = np.array([[*net_losses[0], gap] for gap in (0.0, net_losses.max() + money)])
        first, second = self.exact(with_a_gap, np.append(weights, 0.0))
        if not np.isclose(first, second, rtol=1e-6, atol=1e-9 * money):
            raise InputError(
                f"The objective {self.target_path} changes with a sample whose weight is 0. Such samples are gaps or "
                "held-out periods: weigh every mean, maximum and quantile by `weights`."
            )


@jax.jit
def _slopes(objective: AbstractObjective, net_losses: Array, weights: Array, smoothing: Any) -> Array:
    return jax.vmap(jax.grad(objective.risk), (0, 0, None))(net_losses, weights, smoothing)
