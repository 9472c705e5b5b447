"""Running the loop, and reading a design off its last state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ..._common.arrays import PerCell, PerUnit, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.splits import inner_folds
from ..._model.contracts import Contracts
from ..._model.design import Design
from ..._model.index import Index
from ..._model.predictors.custom import Custom
from ..._model.predictors.given import GivenPredictor
from ..._model.problem import Problem
from ..._model.projection import project, reachable
from ..._model.score import score
from ..._runtime.blocks import ZoneArray
from ..._runtime.passes import OnDevice, Summed, exactly_over_zones, over_zones
from ..._runtime.programs import run_program
from ..._runtime.tracker import QUIET, Tracker, TrainingStep
from .early_stopping import EarlyStopping
from .lagrangian import L1_WIDTH
from .loop import as_arrays, run, run_together
from .payouts import split_trigger
from .placement import fetch, place
from .schedule import Schedule
from .setup import Setup, for_least_squares, in_batches, set_up
from .standardise import single
from .state import State
from .step import index_gradient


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


def _phase(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, prepared: Callable[[Panel], Setup], steps: int
) -> Index:
    """With early stopping, a trial without one inner fold finds the best step, and all periods are trained to that."""
    schedule, folds = {"steps": 1.0 * steps}, inner_folds(panel, problem.predictor.inner_fold_count)
    if steps and folds and (patience := problem.optimizer.early_stopping):
        same_losses = replace(panel, yields=None)
        trial, unseen = same_losses.only(folds[0].train), same_losses.only(folds[0].test)
        setup = prepared(trial)
        stopping = EarlyStopping(partial(_score, trial, unseen, problem, index, setup), patience)
        _run(setup, problem, tracker.auxiliary("early stopping"), schedule, stopping=stopping)
        steps = min(stopping.best_step, steps)
    if not steps:
        return index
    setup = prepared(panel)
    return _trained(panel, problem, index, setup, _run(setup, problem, tracker, schedule, steps=steps)[0])


def _score(trial: Panel, unseen: Panel, problem: Problem, index: Index, setup: Setup, state: State) -> float:
    index = _trained(trial, problem, index, setup, state)
    predicted = index.predict(unseen.weather)
    if setup.config.only_squares:
        return float(_squared_error(unseen, predicted, index.gain[unseen.site]))
    on_these_periods = problem.replace(pricing=problem.pricing.replace(scenarios=0))
    return score(unseen, _contracts(setup, problem, state).payouts(predicted), on_these_periods).objective


@over_zones
def _squared_error(block: PanelBlock, predicted: PerCell, gain: PerUnit) -> Summed:
    return Summed(block.fitting_share @ block.mean(ratio(predicted - block.loss, gain[..., None]) ** 2))


def fit_contracts(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, joint: bool, surrogate: bool = False
) -> Design:
    """Learn the contracts, and with `joint` the predictor too. The premium limits then hold exactly."""
    return fit_each(panel, [problem], [index], tracker, joint, surrogate)[0]


def fit_each(
    panel: Panel,
    problems: Sequence[Problem],
    indexes: Sequence[Index],
    tracker: Tracker,
    joint: bool,
    surrogate: bool = False,
) -> list[Design]:
    """`fit_contracts` for problems that differ only in traced settings, trained side by side."""

    def attempt(number: int) -> list[Design]:
        setups: list[Setup] = []
        for problem, index in zip(problems, indexes, strict=True):
            setups.append(set_up(panel, problem, index, joint, surrogate, Schedule.starts[number], *setups[:1]))
        own = tracker.within(f"restart {number}") if number else tracker
        if len(setups) == 1 or len({problem.pricer.scenario_count(panel) for problem in problems}) > 1:
            ends = [_run(setup, problem, own) for setup, problem in zip(setups, problems, strict=True)]
        else:
            parts = [each.inputs for each in setups], [each.state for each in setups]
            ends = run_together(setups[0].config, panel.blocks, *parts, own)
        setups = [_without_cells(each) for each in setups]
        return [_design(panel, *parts) for parts in zip(problems, indexes, setups, ends, strict=True)]

    def best(problem: Problem, designs: Sequence[Design]) -> Design:
        return min(designs, key=lambda d: score(panel, d.apply(panel.weather)[1], problem).objective)

    first = attempt(0)
    again = [
        not surrogate
        and Schedule.worth_restarts(panel, problem, joint, not panel.hosts.anywhere(design.contracts.slope.any()))
        for problem, design in zip(problems, first, strict=True)
    ]
    rivals = zip(first, *(attempt(number) for number in range(1, len(Schedule.starts)) if any(again)), strict=True)
    return [
        best(problem, designs) if wanted else designs[0]
        for problem, designs, wanted in zip(problems, rivals, again, strict=True)
    ]


def _without_cells(setup: Setup) -> Setup:
    """The inputs are a run's largest arrays, and the projection needs room for its own."""
    zones = setup.inputs.zones._replace(loss=None, inputs=None, observed=None, recorded=None, seasons=None, sites=None)
    return replace(setup, inputs=setup.inputs._replace(zones=zones))


def _run(
    setup: Setup, problem: Problem, tracker: Tracker, hyper: dict[str, float] | None = None, **when_to_stop: Any
) -> tuple[State, np.ndarray]:
    inputs = setup.inputs._replace(hyper=setup.inputs.hyper._replace(**single(hyper or {})))
    has_callback = setup.blocks.hosts.anywhere(tracker.callback)

    def observe(state: State, history: np.ndarray) -> None:
        history = setup.in_own_units(history)
        if tracker.on_curves:
            tracker.on_curves(tracker.label, history)
        parameters = _for_callback(setup, problem, fetch(state)) if has_callback else {}
        if tracker.callback:
            objective, premium = history[-1, :2].tolist()
            tracker.callback(TrainingStep(tracker.label, len(history), objective, premium, parameters))

    return run(setup.config, setup.blocks, inputs, setup.state, tracker, observe, **when_to_stop)


def _for_callback(setup: Setup, problem: Problem, state: State) -> dict[str, Any]:
    module = setup.config.module(state.params.shared.predictor) if setup.config.structure else None
    contracts = _contracts(setup, problem, state)
    terms = {
        name: setup.blocks.hosts.joined(getattr(contracts, name)) for name in ("slope", "intercept", "cap", "trigger")
    }
    return {"predictor": module.module if isinstance(module, Custom) else module} | terms


def _contracts(setup: Setup, problem: Problem, state: State) -> Contracts:
    zones, common = len(setup.scales.spread), state.params.shared.contract
    terms, base = (common + state.params.zones.contract).reshape(-1, len(common))[:zones], np.zeros(zones)
    if setup.config.flat_sums:
        terms[:, 0], base = split_trigger(terms[:, 0], setup.inputs.zones.lowest.ravel()[:zones])
    return setup.scales.contracts(terms, base, problem.contract.cap, setup.config.limited)


@exactly_over_zones
def _as_feature(values: PerCell) -> OnDevice:
    return OnDevice(values[..., None])


def fit_on_predictions(panel: Panel, problem: Problem, predicted: ZoneArray, tracker: Tracker) -> Contracts:
    """Contracts for predictions that no one index made, such as those of several folds."""
    panel = replace(panel, features=_as_feature(predicted), series=None, days=None)
    return fit_contracts(panel, problem, GivenPredictor().fit(panel, 0).index, tracker, joint=False).contracts


def _design(panel: Panel, problem: Problem, index: Index, setup: Setup, end: tuple[State, np.ndarray]) -> Design:
    state, history = end
    index = _trained(panel, problem, index, setup, state)
    predicted = index.predict(panel.weather)
    contracts = project(panel, problem, _contracts(setup, problem, state), predicted, setup.config.surrogate)
    if setup.config.limited:
        contracts = reachable(panel, contracts, predicted)
    stopped_at = as_arrays(state, setup.in_own_units(history))
    return Design(index, contracts, panel.zone_of_site, {"steps": len(history)}, stopped_at)


def smoothed_gradient(panel: Panel, problem: Problem, index: Index, smoothing: float) -> np.ndarray:
    """The gradient, in each predicted loss, of the smoothed surrogate's optimum. The LP's is its exact twin."""
    setup = set_up(panel, problem, index, joint=False, surrogate=True)
    inputs = setup.inputs._replace(hyper=setup.inputs.hyper._replace(last_smoothing=np.float32(smoothing)))
    state, _ = run(setup.config, panel.blocks, inputs, setup.state, QUIET)
    gradient = run_program(
        index_gradient, setup.config, *place(setup.config, panel.blocks, inputs, state), float64=False
    )
    in_index = panel.blocks.joined(gradient)
    return in_index * setup.scales.loss_unit / setup.scales.stretch[:, None, None]
