"""The LP as a function that JAX can differentiate, through cvxpylayers."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from diffcp import SolverError
from jax.typing import ArrayLike

from ..._common.arrays import PerCell, Scalar
from ..._common.errors import InputError, SolveError
from ..._data.panel import Panel
from ..._model import Contracts, Problem, Scales
from .program import TIGHT, Program

_MOST_CELLS = 10_000  # building the layer takes about a gigabyte at this size
# diffcp's default solves for the gradient with LSQR, which stopped up to 8% short on real panels. This mode
# solves the LP again with its costs nudged by the cotangent.
_BY_NUDGING = {"mode": "lpgd", "derivative_kwargs": {"tau": 1.0, "rho": 0.0}}
_NUDGES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


class LPResult(NamedTuple):
    optimum: jax.Array
    slope: jax.Array
    intercept: jax.Array


class PanelLayer:
    def __init__(self, panel: Panel, problem: Problem) -> None:
        if (cells := np.count_nonzero(panel.weight)) > _MOST_CELLS:
            raise InputError(f"The layer takes at most {_MOST_CELLS:,} observations, not {cells:,}. Sample the zones.")
        self._program = program = Program(panel, problem, None)
        self._parameters = [program.index, program.cost_of_capital]
        self._parameters += [program.max_premium] if "max_premium" in program.limits else []
        with jax.enable_x64(True):
            self._layer = CvxpyLayer(
                cp.Problem(cp.Minimize(program.optimum), program.constraints),
                self._parameters,
                [program.optimum, program.slope, program.intercept],
                solver_args={"solve_method": "Clarabel", **TIGHT, **_BY_NUDGING},
            )

    def __call__(
        self, predicted_loss: ArrayLike, max_premium: ArrayLike | None = None, cost_of_capital: ArrayLike | None = None
    ) -> LPResult:
        """The `optimum` and each zone's `slope` and `intercept`. Pass a pricing setting to differentiate in it."""
        pricing, shape = self._program.problem.pricing, self._program.panel.loss.shape
        if max_premium is not None and pricing.max_premium is None:
            raise InputError("This layer was built without a premium cap. Build it with pricing.max_premium set.")
        if cost_of_capital is not None and not hasattr(pricing, "cost_of_capital"):
            raise InputError("This layer prices by a loading. Build it with pricing='capital'.")
        if jnp.shape(predicted_loss) not in (shape, (shape[0], shape[1] * shape[2])):
            raise InputError(f"predicted_loss has shape {jnp.shape(predicted_loss)}. Give it as (zones, periods).")
        given = (
            predicted_loss,
            self._program.terms.cost_of_capital if cost_of_capital is None else cost_of_capital,
            pricing.max_premium or 0.0 if max_premium is None else max_premium,
        )
        solved = jax.custom_vjp(lambda *values: self._forward(*values)[0])
        solved.defvjp(self._forward, lambda backward, cotangents: backward(cotangents))
        return solved(*(jnp.asarray(value) * 1.0 for value in given))

    def _forward(self, *given: jax.Array) -> tuple[LPResult, Callable]:
        _refuse_tracers(given)
        program, dtype = self._program, given[0].dtype
        values = [np.asarray(value, np.float64) for value in given]
        predicted = np.where(program.panel.weight > 0, values[0].reshape(program.panel.loss.shape), 0.0)
        if not np.isfinite(predicted).all():
            raise InputError("A predicted loss is NaN or infinite. To mark a gap, set `observed` to false there.")
        prices = {"cost_of_capital": float(values[1]), "max_premium": float(values[2])}
        if not (0 <= values[1] <= 1 and 0 <= values[2] < np.inf):
            raise InputError("pricing.cost_of_capital must lie between 0 and 1, and pricing.max_premium be 0 or more.")
        prices = {key: x for key, x in prices.items() if getattr(program.problem.pricing, key, None) is not None}
        # The LP is blind to each zone's centre and stretch, so treating them as constants loses no gradient.
        scales = Scales.of(program.panel, program.panel.summary(predicted), pooled=False)

        def solution(predicted: PerCell, cost_of_capital: Scalar, max_premium: Scalar) -> LPResult:
            index = scales.index(predicted.reshape(program.panel.loss.shape))[program.cells]
            terms: list[Any] = [index, cost_of_capital, max_premium / scales.loss_unit]
            optimum, slope, intercept = self._layer(*terms[: len(self._parameters)])
            slope = slope * scales.loss_unit / scales.stretch
            return LPResult(optimum * program.worth, slope, intercept * scales.loss_unit - slope * scales.centre)

        with jax.enable_x64(True), _quiet_solver():
            result, pull_back = jax.vjp(solution, *map(jnp.asarray, values))
        optimum, slope, intercept = map(np.asarray, result)
        contracts = Contracts.ramps(slope, intercept, program.problem.contract.cap)
        program.check(contracts, predicted, float(optimum), program.problem.changed(pricing=prices))

        def backward(cotangents: LPResult) -> tuple[jax.Array, ...]:
            _refuse_tracers(cotangents)
            flat = _gradient(pull_back, [np.asarray(part, np.float64) for part in cotangents], scales, program.worth)
            parts = (flat[:-2].reshape(values[0].shape), flat[-2], flat[-1])
            return tuple(jnp.asarray(part, value.dtype) for part, value in zip(parts, given, strict=True))

        return LPResult(*(jnp.asarray(np.asarray(part), dtype) for part in result)), jax.tree_util.Partial(backward)


def _refuse_tracers(values: tuple) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in values):
        raise InputError("The LP layer runs outside XLA. Call it under jax.grad or jax.vjp, not jit or vmap or jacrev.")


def _gradient(pull_back: Callable, cotangents: list[np.ndarray], scales: Scales, worth: float) -> np.ndarray:
    """The pull-back, flattened. The optimum and the contracts need nudges of very different sizes."""
    optimum, slope, intercept = cotangents

    def nudged(size: float, *parts: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), _quiet_solver():
            slopes = pull_back(LPResult(*(jnp.asarray(part * size) for part in parts)))
        return np.concatenate([np.ravel(part) for part in slopes]) / size

    total = optimum * nudged(1e-2 / worth, np.ones(()), 0 * slope, 0 * slope)
    size = scales.loss_unit * np.linalg.norm([(slope - intercept * scales.centre) / scales.stretch, intercept])
    if size == 0:
        return total
    # A nudge is exact unless it moves the LP to another vertex, so two that agree are both right.
    previous = None
    for nudge in _NUDGES:
        current = nudged(nudge / size, 0 * optimum, slope, intercept)
        if previous is not None and np.linalg.norm(current - previous) <= 1e-3 * np.linalg.norm(current):
            return total + previous
        previous = current
    raise SolveError(
        "The LP's contracts have no stable gradient here, as happens where several are optimal. Differentiate "
        "`optimum` instead, or use objective.across=mean with a premium cap that binds."
    )


@contextmanager
def _quiet_solver() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solved/Inaccurate")  # `Program.check` is the judge of that
        try:
            yield
        except SolverError as error:
            raise SolveError(f"The LP layer's solver failed ({error}). Try fewer zones.") from None
