"""The LP layer for a caller's own arrays and settings."""

from typing import Any

from jax.typing import ArrayLike

from .._data.panel import Panel
from .._job_settings import Settings
from .._methods.linear_program.layer import PanelLayer


class LPLayer(PanelLayer):
    """Solve the exact LP for fixed losses, as a differentiable function of the predicted losses.

    `jax.grad` and `jax.vjp` work through a call, but `jit`, `vmap` and `jvp` do not. The solve is in float64.
    A call gives the `optimum`, and each zone's `slope` and `intercept`. Where several contracts are optimal, as under a
    minimax, it gives one of them, and raises `SolveError` if it finds their gradient unstable.

    Args:
        losses: Of shape (zones, periods).
        exposure: Each zone's sum insured. By default it is 1.
        weights: Each period's relative weight.
        observed: False at the gaps.
        **settings: The `objective`, `pricing` and `contract` of `train`. Capital is always shared equally.

    Example:
        >>> losses = jnp.array([[0.0, 0.1, 0.0, 0.2, 0.6]])
        >>> layer = diffins.LPLayer(losses, pricing={"name": "loading", "loading": 1.0, "max_premium": None})
        >>> round(float(layer(losses).optimum), 4)
        0.18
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
