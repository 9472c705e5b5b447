"""The LP layer for a caller's own arrays and settings."""

from typing import Any

from jax.typing import ArrayLike

from .._data.panel import Panel
from .._job_settings import Settings
from .._methods.linear_program.layer import PanelLayer


class LPLayer(PanelLayer):
    """The exact LP for fixed losses, as a differentiable function of the predicted losses.

    `losses` has shape (zones, periods); `exposure`, `weights` and `observed` are as in `measures.capital`, and
    `settings` takes `objective`, `pricing` and `contract` as `diffins.train` does, but capital is always
    shared equally. `jax.grad` and `jax.vjp` work
    through a call; `jit`, `vmap` and `jvp` do not. The solve is in float64 whatever JAX's setting.
    """

    def __init__(
        self,
        losses: ArrayLike,
        exposure: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            Panel.of_arrays(losses, exposure, weights, observed),
            Settings(**settings).at({"pricing.allocation": "equal", "contract.pooling": 0}).problem,
        )
