"""The whole learner as one pure function. `train` takes the same three stages, with the host in between."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._common.arrays import Array, PerPeriod, PerSample, PerZone, Scalar
from .._common.errors import InputError
from .._data.raw_panel import AnyPanel, RawPanel
from .._model import Contracts, FirstFit, Index
from .._model.index.index import PredictorModule
from .._model.index.preprocessing import standardised
from .._model.predictors.custom import Custom, CustomPredictor, as_equinox, for_any_module
from .._runtime import as_one_program
from .arrays import Arrays, parts_of
from .settle import End, checked, settle, trained_index
from .solver import Solver
from .start import Setup, for_least_squares, start
from .state import module_from, structure_of
from .step import advance


class Solution(eqx.Module):
    """What `fit` returns. It is a PyTree of arrays, so a batch of fits is one of these with a further axis."""

    contracts: Contracts
    premiums: PerZone  # as quoted
    history: Float[Array, "steps 3"]  # each step's smoothed objective, mean premium and squared error
    _index: Index  # with the weights in place of its module
    _measured: int = eqx.field(static=True)
    _structure: Any = eqx.field(static=True)

    @property
    def predictor(self) -> Any:
        """The trained module."""
        module = module_from(self._structure, self._index.module)
        return module.module if isinstance(module, Custom) else module

    def payouts(self, arrays: Arrays) -> PerSample:
        """Give each sample's exact payout, by this fit's own normals. It is 0 in a period that has no weight."""
        return _paid(self, arrays)[0]

    def risk(self, arrays: Arrays) -> Scalar:
        """Give the exact risk in the periods that have weight, at the premiums that were quoted in training."""
        return _paid(self, arrays)[1]


def fit(arrays: Arrays, predictor: Any = None, key: PRNGKeyArray | None = None) -> Solution:
    """Learn a predictor and every zone's contract, as a pure function for `jit`, `vmap` and `grad`.

    It works in float32. Differentiate it in the settings, and not in the data or the periods' weights. Unlike `train`
    it makes no trials of the anchor and never restarts, and where training diverges its result is not finite.

    Args:
        arrays: From `diffins.arrays`, with the settings. Only the periods that have weight are read.
        predictor: An Equinox module to start from. The default is the predictor of the settings.
        key: For a module that the settings build, and for any dropout. The default is their `seed`.

    Returns:
        The `predictor`, `contracts` and quoted `premiums`, with `payouts(arrays)` and `risk(arrays)`. The contracts
        have each zone's `slope`, `intercept`, `cap`, `trigger` and `exit`. The `history` has each step's objective,
        mean premium and squared error.

    Example:
        >>> table = diffins.synthetic_portfolio(zones=12, periods=30)
        >>> arrays = diffins.arrays(table, data={"features": ["rain_*", "heat_*"], "exposure": "hectares"})
        >>> train, test = arrays.split(arrays.periods[-8:])
        >>> diffins.fit(train).payouts(test).shape
        (12, 30)
    """
    raw, _, solver = parts_of(arrays, to_fit=True)
    if key is not None:
        solver = replace(solver, numbers=solver.numbers._replace(seed=jax.random.key_data(key)[-1]))
    if predictor is None:
        return _fit(raw, arrays.period_weights, solver, key, None, None)
    if not isinstance(predictor := as_equinox(predictor), eqx.Module):
        raise InputError(f"fit takes an Equinox module, not {predictor!r}. Name a built-in one in diffins.arrays.")
    own = CustomPredictor(solver.predictor.scaling, solver.predictor.components)
    weights = eqx.filter(Custom(predictor), eqx.is_inexact_array)
    return _fit(raw, arrays.period_weights, solver.for_predictor(own), key, weights, structure_of(Custom(predictor)))


@jax.jit(static_argnames="structure")
def _fit(
    raw: RawPanel, period_weights: PerPeriod, solver: Solver, key: Any, weights: PyTree, structure: Any
) -> Solution:
    with as_one_program(len(raw.observed)):
        panel = raw.only(period_weights)
        first = _least_squares(panel, solver, key, structure and module_from(structure, weights))
        setup = start(panel, first.index, solver)
        end = _advanced(setup, solver.steps)
        design = settle(panel, first.index, setup, end)
        if solver.limits.cross_fits or solver.limits.needs_proof:
            design = checked(panel, solver.limits, first, design)
    index, history = design.index, setup.in_own_units(end.history)
    arrays_only = replace(index, module=eqx.filter(index.module, eqx.is_inexact_array), measured=None)  # type: ignore[arg-type]
    premiums = design.score.price.premium
    return Solution(design.contracts, premiums, history, arrays_only, index.measured, structure_of(index.module))


def _advanced(setup: Setup, steps: int) -> End:
    state, history = advance(None, config=setup.config, inputs=setup.inputs, state=setup.state, count=steps, remat=True)
    return End(state, setup.scales, setup.inputs.zones, history)


def _least_squares(panel: AnyPanel, solver: Solver, key: PRNGKeyArray | None, module: Custom | None) -> FirstFit:
    """Fit the predictor alone, on all periods and without each inner fold."""
    predictor, folds = solver.predictor, panel.inner_folds(solver.predictor.inner_fold_count)
    if isinstance(predictor, CustomPredictor):
        index = for_any_module(panel, standardised(panel, predictor), solver.measured)
        module = module or predictor.rebuilt(index, solver.sites, solver.numbers.seed)
        index = replace(index, module=module, measured=solver.measured * isinstance(module.module, PredictorModule))
        first = FirstFit(index, [(fold, index) for fold in folds])
    else:
        first = predictor.start(panel, folds, solver.first_seed)
    if key is not None:
        inner = [(fold, predictor.redrawn(index, key)) for fold, index in first.inner]
        first = replace(first, index=predictor.redrawn(first.index, key), inner=inner)
    first = replace(first, index=predictor.at_mean_loss(panel, first.index))
    if predictor.closed_form or not solver.least_squares_steps:
        return first

    def fitted(index: Index, part: AnyPanel) -> Index:
        setup = for_least_squares(start(part, index, solver.for_least_squares()))
        return trained_index(part, index, setup, _advanced(setup, solver.least_squares_steps).state)

    def without_fold(fold: tuple[Array, PyTree]) -> PyTree:
        index = replace(first.inner[0][1], module=eqx.combine(fold[1], first.index.module))
        part = panel.raw.only(panel.cells.period_weight * fold[0])
        return eqx.filter(fitted(index, part).module, eqx.is_inexact_array)

    starts = [(fold.train, eqx.filter(index.module, eqx.is_inexact_array)) for fold, index in first.inner]
    ends = jax.lax.map(without_fold, jax.tree.map(lambda *each: jnp.stack(each), *starts))
    inner = [
        (fold, replace(index, module=eqx.combine(jax.tree.map(lambda x, at=number: x[at], ends), index.module)))
        for number, (fold, index) in enumerate(first.inner)
    ]
    return FirstFit(fitted(first.index, panel), inner)


@jax.jit
def _paid(solution: Solution, arrays: Arrays) -> tuple[PerSample, Scalar]:
    module = module_from(solution._structure, solution._index.module)  # noqa: SLF001
    index = replace(solution._index, module=module, measured=solution._measured)  # noqa: SLF001
    with as_one_program(len(arrays.exposure)):
        raw, basis, solver = parts_of(arrays)
        panel, objective = raw.only(arrays.period_weights, basis), solver.limits.objective
        payouts = solution.contracts.payout(index.predict(panel.weather)) * panel.weather.visible
        risks = objective.exact(*panel.cells.samples(panel.loss + solution.premiums[:, None, None] - payouts))
    return payouts.reshape(len(payouts), -1), objective.combined(panel, risks)
