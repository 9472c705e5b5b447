"""Running the loop, and reading a design off its last state."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .._common.arrays import PerCell, PerUnit, ratio
from .._data.device_panel import PanelBlock
from .._data.panel import Panel
from .._data.splits import inner_folds
from .._learner.lagrangian import L1_WIDTH, Step, split_trigger
from .._learner.solver import Schedule
from .._learner.start import Setup, for_least_squares, in_batches, set_up
from .._learner.state import State
from .._learner.step import index_gradient
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.index import Index
from .._model.predictors.custom import Custom
from .._model.predictors.linear import GivenPredictor
from .._model.problem import Problem
from .._model.projection import projected
from .._model.score import score
from .._model.sheet.smooth import SheetDraft
from .._runtime.arrays import ZoneArray, fetch
from .._runtime.block_runner import ByCell, Summed
from .._runtime.programs import exactly_over_zones, over_zones
from .._runtime.side_by_side import side_by_side
from .._runtime.tracker import QUIET, Tracker, TrainingStep
from .loop import EarlyStopping, End, as_arrays, run


def _trained(panel: Panel, problem: Problem, index: Index, setup: Setup, state: State) -> Index:
    if setup.config.structure is None:
        return index
    weights = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), state.params.shared.predictor)
    if setup.config.l1:
        weights = jax.tree.map(lambda leaf: leaf * (np.abs(leaf) > L1_WIDTH), weights)
    return problem.predictor.at_mean_loss(panel, replace(index, module=setup.config.module(weights)))


def fit_least_squares(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Fit a predictor that has no closed form, by the same loop with the contracts switched off."""

    unpriced = problem.replace(pricing=problem.pricing.replace(scenarios=0))  # so no seasons are simulated

    def prepared(panel: Panel) -> Setup:
        return in_batches(for_least_squares(set_up(panel, unpriced, index, joint=True)), problem.optimizer.batch_zones)

    return _phase(panel, problem, index, tracker, prepared, Schedule.least_squares_steps(problem))


def fit_predictor(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Train jointly, and keep only the predictor."""
    batch_zones = None if problem.objective.is_minimax else problem.optimizer.batch_zones  # it needs every zone's risk

    def prepared(panel: Panel) -> Setup:
        return in_batches(set_up(panel, problem, index, joint=True), batch_zones)

    return _phase(panel, problem, index, tracker, prepared, Schedule.joint_steps(panel, problem, batch_zones))


def fit_sheet(panel: Panel, problem: Problem, draft: SheetDraft, moves_windows: bool, tracker: Tracker) -> SheetDraft:
    """Its terms are not yet rounded. Without `moves_windows`, the panel's features must be the sheet's `harms`."""
    index, sheet = draft.index(panel, moves_windows), draft.sheet
    batch_zones = None if problem.objective.is_minimax else problem.optimizer.batch_zones
    setup = in_batches(set_up(panel, problem, index, joint=True, sheet=sheet), batch_zones).with_hyper(
        steps=Schedule.joint_steps(panel, problem, batch_zones),
        predictor_rate=1.0,
        squares_weight=0.0,
        weight_decay=problem.predictor.anchor * Schedule.sheet_decay / panel.independent_periods,
    )
    end = _run(setup, problem, tracker)
    draft = draft.moved(replace(index, module=setup.config.module(end.state.params.shared.predictor)))
    if moves_windows:  # on a sample, which says nothing of the other zones' own scale
        return draft
    scale, cap = np.ones((2, len(sheet.cap)))
    scale[panel.site], cap[panel.site] = _sheet_factors(setup, end)[..., None]
    moved = draft.sheet.with_terms(limit=scale[:, None] * draft.sheet.terms.limit)
    moved = replace(moved, cap=np.minimum(cap * sheet.cap, problem.contract.cap))
    return replace(draft, sheet=moved, state=as_arrays(end.state, setup.in_own_units(end.history)))


def _sheet_factors(setup: Setup, end: End) -> np.ndarray:
    """(2, zones): of the limits, and of the cap."""
    logs = end.state.params.shared.contract + end.state.params.zones.contract[: len(end.lowest)]
    return np.exp(logs[:, 1:].astype(float) * setup.config.sheet).T


def _phase(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, prepared: Callable[[Panel], Setup], steps: int
) -> Index:
    """With early stopping, a trial without one inner fold finds the best step, and all periods are trained to that."""
    whole, folds = steps, inner_folds(panel, problem.predictor.inner_fold_count)
    if steps and folds and (patience := problem.optimizer.early_stopping):
        same_losses = replace(panel, yields=None)
        trial, unseen = same_losses.only(folds[0].train), same_losses.only(folds[0].test)
        setup = prepared(trial).with_hyper(steps=whole)
        stopping = EarlyStopping(partial(_score, trial, unseen, problem, index, setup), patience)
        _run(setup, problem, tracker.auxiliary("early stopping"), stopping=stopping)
        steps = min(stopping.best_step, steps)
    if not steps:
        return index
    setup = prepared(panel).with_hyper(steps=whole)
    return _trained(panel, problem, index, setup, _run(setup, problem, tracker, steps=steps).state)


def _score(trial: Panel, unseen: Panel, problem: Problem, index: Index, setup: Setup, end: End) -> float:
    index = _trained(trial, problem, index, setup, end.state)
    predicted = index.predict(unseen.weather)
    if setup.config.only_squares:
        return float(_squared_error(unseen, predicted, index.gain[unseen.site]))
    on_these_periods = problem.replace(pricing=problem.pricing.replace(scenarios=0))
    return score(unseen, _contracts(setup, problem, end).payouts(predicted), on_these_periods).objective


@over_zones
def _squared_error(block: PanelBlock, predicted: PerCell, gain: PerUnit) -> Summed:
    return Summed(block.fitting_share @ block.mean(ratio(predicted - block.loss, gain[..., None]) ** 2))


def fit_contracts(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, joint: bool, surrogate: bool = False
) -> Design:
    """Learn the contracts, and with `joint` the predictor too. The premium limits then hold exactly."""
    return unfetched_fit(panel, problem, index, tracker, joint, surrogate).fetched(panel, problem)


def unfetched_fit(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, joint: bool, surrogate: bool = False
) -> Design:
    """`fit_contracts`, with the contracts and their score left on the devices."""

    def attempt(number: int) -> Design:
        setup = set_up(panel, problem, index, joint, surrogate, Schedule.starts[number])
        end = _run(setup, problem, tracker.within(f"restart {number}") if number else tracker)
        # The inputs are a run's largest arrays, and the projection needs room for its own.
        setup = replace(setup, inputs=setup.inputs._replace(zones=setup.inputs.zones.without_cells()))
        return _design(panel, problem, index, setup, end)

    first = attempt(0)
    if surrogate or not Schedule.worth_restarts(panel, problem, joint, lambda: not fetch(first.contracts.slope).any()):
        return first
    rivals = [
        first,
        *side_by_side(panel.blocks, [partial(attempt, n) for n in range(1, len(Schedule.starts))], tracker.in_turn),
    ]
    return rivals[int(np.argmin(fetch([design.score.objective for design in rivals])))]


def _run(setup: Setup, problem: Problem, tracker: Tracker, **when_to_stop: Any) -> End:
    def observe(end: End) -> None:
        history = setup.in_own_units(end.history)
        if tracker.on_curves:
            tracker.on_curves(tracker.label, history)
        if tracker.callback:
            objective, premium = history[-1, :2].tolist()
            parameters = _for_callback(setup, problem, end)
            tracker.callback(TrainingStep(tracker.label, len(history), objective, premium, parameters))

    return run(setup, tracker, observe, **when_to_stop)


def _for_callback(setup: Setup, problem: Problem, end: End) -> dict[str, Any]:
    module = setup.config.module(end.state.params.shared.predictor) if setup.config.structure else None
    contracts = _contracts(setup, problem, end)
    terms = {name: getattr(contracts, name) for name in ("slope", "intercept", "cap", "trigger")}
    return {"predictor": module.module if isinstance(module, Custom) else module} | terms


def _contracts(setup: Setup, problem: Problem, end: End) -> Contracts:
    params, zones = end.state.params, len(end.lowest)
    if setup.config.sheet:
        scale, cap = _sheet_factors(setup, end)
        return Contracts.ramps(scale, 0 * scale, cap * end.scales.loss_unit * fetch(setup.inputs.zones.sheet_cap))
    terms, base = params.shared.contract + params.zones.contract[:zones], np.zeros(zones)
    if setup.config.flat_sums:
        terms[:, 0], base = split_trigger(terms[:, 0], end.lowest)
    return end.scales.contracts(terms, base, problem.contract.cap, setup.config.limited)


@exactly_over_zones
def _as_feature(values: PerCell) -> ByCell:
    return ByCell(values[..., None])


def fit_on_predictions(panel: Panel, problem: Problem, predicted: ZoneArray, tracker: Tracker) -> Design:
    """For predictions that no one index made, such as those of several folds."""
    panel = replace(panel, features=_as_feature(predicted), series=None, days=None)
    return fit_contracts(panel, problem, GivenPredictor().fit(panel, 0).index, tracker, joint=False)


def _design(panel: Panel, problem: Problem, index: Index, setup: Setup, end: End) -> Design:
    index, config = _trained(panel, problem, index, setup, end.state), setup.config
    predicted = index.predict(panel.weather)
    exact = projected(panel, problem, _contracts(setup, problem, end), predicted, config.surrogate, config.limited)
    stopped_at = as_arrays(end.state, setup.in_own_units(end.history))
    return Design(index, exact.contracts, panel.zone_of_site, {"steps": len(end.history)}, stopped_at, exact.score)


def smoothed_gradient(panel: Panel, problem: Problem, index: Index, smoothing: float) -> np.ndarray:
    """The gradient, in each predicted loss, of the smoothed surrogate's optimum. The LP's is its exact twin."""
    setup = set_up(panel, problem, index, joint=False, surrogate=True).with_hyper(last_smoothing=smoothing)
    (state, scales, *_), inputs = run(setup, QUIET), setup.inputs
    step = Step(inputs.periods, inputs.hyper, state.prices, inputs.hyper.last_smoothing)
    terms = {"config": setup.config, "shared": state.params.shared, "step": step}
    in_index = index_gradient(panel.blocks, inputs.zones, state.params.zones, state.multipliers, **terms)
    return in_index * scales.loss_unit / scales.stretch[:, None, None]
