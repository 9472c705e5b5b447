"""Running the loop, and reading a design off its last state."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from ..._data.panel import Panel
from ..._model.contracts import Contracts
from ..._model.design import Design
from ..._model.index import Index, given_index
from ..._model.projection import project
from ..._model.score import score
from ..._runtime.tracker import QUIET, Tracker
from ..._settings import Problem
from .block import L1_WIDTH, split_trigger
from .loop import as_arrays, run, run_together
from .setup import STARTS, Setup, set_up
from .standardise import single
from .state import State
from .step import index_gradient

_LEAST_SQUARES = {"steps": 200, "risk_weight": 0, "squares_weight": 1, "predictor_rate": 0.3, "decay": 0.003}
_RESTART_CELLS = 10_000


def _trained(index: Index, setup: Setup, state: State) -> Index:
    if setup.config.structure is None:
        return index
    weights = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), state.shared.predictor)
    if setup.config.l1:
        weights = jax.tree.map(lambda leaf: leaf * (np.abs(leaf) > L1_WIDTH), weights)
    return replace(index, module=setup.config.module(weights))


def fit_least_squares(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Fit a predictor that has no closed form, by the same loop with the contracts switched off."""
    setup = set_up(panel, problem, index, joint=True)
    return _trained(index, setup, _run(setup, problem, tracker, **_LEAST_SQUARES)[0])


def fit_predictor(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Train jointly, and keep only the predictor."""
    setup = set_up(panel, problem, index, joint=True)
    return _trained(index, setup, _run(setup, problem, tracker)[0])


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
            setup = set_up(panel, problem, index, joint, surrogate, STARTS[number])
            setups.append(_sharing_panel(setup, setups[0]) if setups else setup)
        own = tracker.within(f"restart {number}") if number else tracker
        if len(setups) == 1:
            ends = [_run(setup, problem, own)]
        else:
            ends = run_together(setup.config, [each.inputs for each in setups], [each.state for each in setups], own)
        return [_design(panel, *parts) for parts in zip(problems, indexes, setups, ends, strict=True)]

    def best(problem: Problem, designs: Sequence[Design]) -> Design:
        return min(designs, key=lambda d: score(panel, d.apply(panel.features, panel.site)[1], problem).objective)

    first = attempt(0)
    again = [not surrogate and _worth_restarts(panel, *pair, joint) for pair in zip(problems, first, strict=True)]
    rivals = zip(first, *(attempt(number) for number in range(1, len(STARTS)) if any(again)), strict=True)
    return [
        best(problem, designs) if wanted else designs[0]
        for problem, designs, wanted in zip(problems, rivals, again, strict=True)
    ]


def _worth_restarts(panel: Panel, problem: Problem, design: Design, joint: bool) -> bool:
    if problem.optimizer.steps != "auto":
        return False
    # Free contracts have local minima, which few zones do not average out. There, more starts cost little.
    if problem.contract.pooling == 0 and not joint and panel.loss.size <= _RESTART_CELLS:
        return True
    # No cover is itself a local minimum, and the objectives other than mean CVaR can fall into it.
    return not problem.objective._is_mean_cvar and not design.contracts.slope.any()


def _sharing_panel(setup: Setup, first: Setup) -> Setup:
    zones = jax.tree.map(
        lambda own, same: same if np.array_equal(own, same) else own, setup.inputs.zones, first.inputs.zones
    )
    return replace(setup, inputs=setup.inputs._replace(zones=zones))


def _run(setup: Setup, problem: Problem, tracker: Tracker, /, **hyper: float) -> tuple[State, np.ndarray]:
    inputs = setup.inputs._replace(hyper=setup.inputs.hyper._replace(**single(hyper)))
    return run(setup.config, inputs, setup.state, tracker, problem.compute.stream)


def fit_on_predictions(panel: Panel, problem: Problem, predicted: np.ndarray, tracker: Tracker) -> Contracts:
    """Contracts for predictions that no one index made, such as those of several folds."""
    panel = replace(panel, features=predicted[..., None])
    return fit_contracts(panel, problem, given_index(panel), tracker, joint=False).contracts


def _design(panel: Panel, problem: Problem, index: Index, setup: Setup, end: tuple[State, np.ndarray]) -> Design:
    state, history = end
    index, zones = _trained(index, setup, state), len(panel.zones)
    shape, base = (state.shared.shape + state.own.shape).reshape(-1, len(state.shared.shape))[:zones], np.zeros(zones)
    if setup.config.flat_sums:
        shape[:, 0], base = split_trigger(shape[:, 0], setup.inputs.zones.lowest.ravel()[:zones])
    contracts = setup.scales.contracts(shape, base, problem.contract.cap)
    contracts = project(panel, problem, contracts, index.predict(panel.features, panel.site), setup.config.surrogate)
    history = history * np.array(
        [1 if problem.objective.name == "shortfall" else setup.scales.money, setup.scales.money, 1], np.float32
    )
    return Design(index, contracts, panel.zone_of_site, {"steps": len(history)}, as_arrays(state, history))


def smoothed_gradient(panel: Panel, problem: Problem, index: Index, smoothing: float) -> np.ndarray:
    """The gradient, in each predicted loss, of the smoothed surrogate's optimum. The LP's is its exact twin."""
    setup = set_up(panel, problem, index, joint=False, surrogate=True)
    inputs = setup.inputs._replace(hyper=setup.inputs.hyper._replace(last_smoothing=np.float32(smoothing)))
    state, _ = run(setup.config, inputs, setup.state, QUIET)
    in_index = np.asarray(index_gradient(setup.config, inputs, state)).reshape(-1, *panel.loss.shape[1:])
    return in_index[: len(panel.zones)] * setup.scales.money / setup.scales.stretch[:, None, None]
