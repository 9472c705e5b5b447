"""The learner's three stages as `train` takes them.

Runs of steps are compiled, with checkpoints, restarts, early stopping and callbacks between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .._common.arrays import PerCell, PerUnit, Scalar, ratio
from .._common.errors import SolveError
from .._common.tracker import QUIET, NamedArrays, Tracker, TrainingStep
from .._data.device_panel import PanelBlock
from .._data.panel import Panel
from .._data.splits import inner_folds
from .._learner.forms import Form, SheetSum, Surrogate
from .._learner.lagrangian import Step, block_lagrangian
from .._learner.settle import End, contracts_at, settle, trained_index
from .._learner.solver import Schedule, Solver
from .._learner.start import Setup, for_least_squares, in_batches, start
from .._learner.state import State, StaticConfig, Zones
from .._learner.step import LONGEST_CHUNK, advance
from .._model import Design, Index, Problem
from .._model.predictors.custom import Custom, users_module
from .._model.predictors.linear import GivenPredictor
from .._model.projection import trigger_range
from .._model.score import score
from .._model.sheet.smooth import SheetDraft
from .._model.sheet.tabled import TabledTerms
from .._runtime import ByCell, DeviceArray, Summed, ZoneArray, exactly_over_zones, fetch, over_zones
from .._runtime.side_by_side import side_by_side


@dataclass
class EarlyStopping:
    score: Callable[[Any], float]  # of where the loop stands; lower is better
    patience: int  # in steps
    scores: list[float] = field(default_factory=list)  # before the first step, and after every `stride`

    stride: ClassVar[int] = 10

    @property
    def best_step(self) -> int:
        return self.stride * int(np.argmin(self.scores))

    @property
    def is_done(self) -> bool:
        return self.stride * (len(self.scores) - 1) - self.best_step >= self.patience


CHUNK = 40  # steps between visits to the host
_BLOWN_UP = 20.0  # in loss spreads: no sane step leaves the objective this far above where it began


def take_steps(setup: Setup, state: State, count: int) -> tuple[State, list[DeviceArray]]:
    """Take so many steps in one launch, unless the predictor `convolves_on_cpu`.

    Each launch gives its own lines of the history.

    An accelerator would ask the host after every step whether to go on, unless the count is part of the program.
    """
    steps = partial(advance, setup.blocks, config=setup.config, inputs=setup.inputs)
    if not setup.config.convolves_on_cpu:
        state, lines = steps(state=state, count=np.int32(count) if setup.blocks.devices[0].platform == "cpu" else count)
        return state, [lines]
    history = []
    for _ in range(count):
        state, lines = steps(state=state, count=1)
        history.append(lines)
    return state, history


def as_arrays(state: State, history: np.ndarray) -> NamedArrays:
    leaves = jax.tree.leaves_with_path(state)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}
    return named | {"history": history}


def _restored(setup: Setup, tracker: Tracker) -> tuple[State, np.ndarray, list[float]]:
    if not (saved := tracker.store and tracker.store.load(tracker.label)):
        return setup.state, np.zeros((0, 3), np.float32), []

    def like(path: tuple, first: DeviceArray) -> ZoneArray | np.ndarray:
        values = saved[jax.tree_util.keystr(path, simple=True, separator=".")]
        return ZoneArray(values, is_cells=False) if isinstance(first, ZoneArray) else values

    return jax.tree.map_with_path(like, setup.state), saved["history"], saved["scores"].tolist()


def run(setup: Setup, tracker: Tracker, steps: int | None = None, stopping: EarlyStopping | None = None) -> End:
    """Train to the schedule's last step, or for the first `steps` of it. The host waits once for each chunk."""
    steps, is_quick = steps or int(setup.inputs.hyper.steps), not (setup.config.structure or setup.blocks.is_large)
    stride = stopping.stride if stopping else 1 if tracker.callback else LONGEST_CHUNK if is_quick else CHUNK
    state, history, scores = _restored(setup, tracker)

    # Of the zones, only what a form needs to write its contracts is brought to the host.
    zones = jax.tree.map(lambda _: None, setup.inputs.zones)
    zones = zones._replace(lowest=setup.inputs.zones.lowest, sheet_cap=setup.inputs.zones.sheet_cap)

    def looked_at(lines: list[DeviceArray], count: int) -> End:
        now, launches, *by_zone = fetch((state, lines, setup.scales, zones), widened=False, padded=True)
        scales, own = jax.tree.map(lambda x: x[: setup.blocks.zones] if x.ndim else x, by_zone)
        new = [each[: count // len(launches)] for each in launches]
        return End(now, jax.tree.map(np.float64, scales), own, np.concatenate([history, *new]))

    end = looked_at([], 0) if stopping or len(history) >= steps else None
    if stopping:
        stopping.scores = scores = scores or [stopping.score(end)]
    while len(history) < steps and not (stopping and stopping.is_done):
        count = min(stride, steps - len(history))
        state, lines = take_steps(setup, state, count)
        end = looked_at(lines, count)
        if not np.isfinite(history := end.history).all():
            break
        tracker.progress(len(history), steps)
        if stopping:
            scores.append(stopping.score(end))
        if tracker.store and (len(history) == steps or tracker.store.is_due()):
            tracker.store.save(tracker.label, as_arrays(end.state, history) | {"scores": np.array(scores)})
        _tell(tracker, setup, end)
    assert end is not None
    return _checked(end, float(setup.inputs.hyper.learning_rate))


def _tell(tracker: Tracker, setup: Setup, end: End) -> None:
    history = setup.in_own_units(end.history)
    if tracker.on_curves:
        tracker.on_curves(tracker.label, history)
    if tracker.callback:
        module = setup.config.module(end.state.params.shared.predictor) if setup.config.structure else None
        contracts = contracts_at(setup, end)
        parameters = {"predictor": module.module if isinstance(module, Custom) else module}
        parameters |= {name: getattr(contracts, name) for name in ("slope", "intercept", "cap", "trigger")}
        objective, premium = history[-1, :2].tolist()
        tracker.callback(TrainingStep(tracker.label, len(history), objective, premium, parameters))


def _checked(end: End, learning_rate: float) -> End:
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((end.history, end.state.params)))
    if not finite or (end.history[-1] - end.history[0] > _BLOWN_UP).any():
        raise SolveError(
            f"Training diverged by step {len(end.history)}, so no contract was written. Lower optimizer.learning_rate "
            f"(now {learning_rate:g}). With code of your own, check that it stays finite."
        )
    return end


def set_up(
    panel: Panel, problem: Problem, index: Index, joint: bool, form: Form | None = None, restart: int = 0
) -> Setup:
    """Check the losses, make the choices that need the host, and `start`."""
    problem.objective.check(panel)
    solver, extent = Solver.of(panel, problem, joint, form, Schedule.starts[restart]), None
    if problem.contract.limits_frequency:
        extent = trigger_range(panel, index.predict(panel.weather), problem.contract)
    if joint and panel.blocks.devices[0].platform == "cpu" and _convolves(index, panel):
        solver = replace(solver, config=replace(solver.config, convolves_on_cpu=True))
    return start(panel, index, solver, extent)


def _convolves(index: Index, panel: Panel) -> bool:
    if users_module(index.module) is None:
        return False
    seen = index.blank_observation(panel.weather)
    return "conv_general" in str(eqx.filter_make_jaxpr(lambda module: module(seen))(index.module)[0])


def fit_least_squares(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Fit a predictor that has no closed form, by the same loop with the contracts switched off."""
    unpriced = problem.changed(pricing={"scenarios": 0})  # so no seasons are simulated

    def prepared(panel: Panel) -> Setup:
        return in_batches(for_least_squares(set_up(panel, unpriced, index, joint=True)), problem.optimizer.batch_zones)

    return _phase(panel, problem, index, tracker, prepared, Schedule.least_squares_steps(problem))


def fit_predictor(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Train jointly, and keep only the predictor."""
    batch_zones = None if problem.objective.is_minimax else problem.optimizer.batch_zones  # it needs every zone's risk

    def prepared(panel: Panel) -> Setup:
        return in_batches(set_up(panel, problem, index, joint=True), batch_zones)

    return _phase(panel, problem, index, tracker, prepared, Schedule.joint_steps(panel, problem, batch_zones))


def fit_sheet(panel: Panel, problem: Problem, draft: SheetDraft, tracker: Tracker) -> SheetDraft:
    """Train a sheet's strikes, exits, limits and caps on a panel of its `harms`. They are not yet rounded."""
    index, setup, end = _trained_sheet(panel, problem, draft, draft.index(), tracker)
    scale, cap = np.ones((2, len(draft.sheet.cap)))
    scale[panel.site], cap[panel.site] = setup.config.form.factors(end.terms)[..., None]
    moved = draft.moved(index).sheet
    moved = moved.with_limits(scale[:, None] * moved.terms["limit"])
    moved = replace(moved, cap=np.minimum(cap * moved.cap, problem.contract.cap))
    return replace(draft, sheet=moved, state=as_arrays(end.state, setup.in_own_units(end.history)))


def fit_tabled_terms(
    sample: Panel, problem: Problem, tabled: TabledTerms, tracker: Tracker
) -> tuple[SheetDraft, np.ndarray]:
    """Train all terms, and give the tabled ones' moves. A sample says nothing of the other zones' own scale."""
    draft, tied_to = tabled.draft, tabled.tied_to
    index = _trained_sheet(tabled.table(sample), problem, draft, draft.index(tied_to), tracker)[0]
    return draft.moved(index), np.asarray(index.module.tabled_moves(tied_to.ravel()))


def _trained_sheet(
    panel: Panel, problem: Problem, draft: SheetDraft, index: Index, tracker: Tracker
) -> tuple[Index, Setup, End]:
    sheet, batch_zones = draft.sheet, None if problem.objective.is_minimax else problem.optimizer.batch_zones
    freedom = float(sheet.scalable.all()), Schedule.sheet_cap_rate * (not sheet.is_cap_pinned)
    problem.objective.check(panel)
    solver = Solver.of(panel, problem, joint=True, form=SheetSum(freedom, sheet.most_franchise))
    setup = start(panel, index, solver, sheet_cap=sheet.cap[panel.site[:, 0]])
    setup = in_batches(setup, batch_zones).with_hyper(
        steps=Schedule.joint_steps(panel, problem, batch_zones),
        predictor_rate=1.0,
        squares_weight=0.0,
        weight_decay=Schedule.anchor(problem) * Schedule.sheet_decay / panel.independent_periods,
    )
    end = run(setup, tracker)
    return replace(index, module=setup.config.module(end.state.params.shared.predictor)), setup, end


def _phase(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, prepared: Callable[[Panel], Setup], steps: int
) -> Index:
    """Train the predictor.

    With early stopping, a trial without one inner fold finds the best step, and all periods are trained to that.
    """
    whole, folds = steps, inner_folds(panel, problem.predictor.inner_fold_count)
    if steps and folds and (patience := problem.optimizer.early_stopping):
        same_losses = replace(panel, yields=None)
        trial, unseen = same_losses.only(folds[0].train), same_losses.only(folds[0].test)
        setup = prepared(trial).with_hyper(steps=whole)
        stopping = EarlyStopping(partial(_score, trial, unseen, problem, index, setup), patience)
        run(setup, tracker.auxiliary("early stopping"), stopping=stopping)
        steps = min(stopping.best_step, steps)
    if not steps:
        return index
    setup = prepared(panel).with_hyper(steps=whole)
    return trained_index(panel, index, setup, run(setup, tracker, steps=steps).state)


def _score(trial: Panel, unseen: Panel, problem: Problem, index: Index, setup: Setup, end: End) -> float:
    index = trained_index(trial, index, setup, end.state)
    predicted = index.predict(unseen.weather)
    if setup.config.only_squares:
        return float(_squared_error(unseen, predicted, index.gain[unseen.site]))
    on_these_periods = problem.changed(pricing={"scenarios": 0})
    return score(unseen, contracts_at(setup, end).payouts(predicted), on_these_periods).objective


@over_zones
def _squared_error(block: PanelBlock, predicted: PerCell, gain: PerUnit) -> Summed:
    return Summed(block.fitting_share @ block.mean(ratio(predicted - block.loss, gain[..., None]) ** 2))


def fit_contracts(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, joint: bool, form: Form | None = None
) -> Design:
    """Learn the contracts, and with `joint` the predictor too. The premium limits then hold exactly."""
    return unfetched_fit(panel, problem, index, tracker, joint, form).fetched(panel, problem)


def unfetched_fit(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, joint: bool, form: Form | None = None
) -> Design:
    """Start, advance and settle, and leave the contracts and their score on the devices."""

    def attempt(restart: int) -> Design:
        setup = set_up(panel, problem, index, joint, form, restart)
        end = run(setup, tracker.within(f"restart {restart}") if restart else tracker)
        # The inputs are a run's largest arrays, and the projection needs room for its own.
        setup = replace(setup, inputs=setup.inputs._replace(zones=setup.inputs.zones.without_cells()))
        stopped_at = as_arrays(end.state, setup.in_own_units(end.history))
        return replace(settle(panel, index, setup, end), details={"steps": len(end.history)}, state=stopped_at)

    first, is_convex = attempt(0), isinstance(form, Surrogate)
    if is_convex or not Schedule.worth_restarts(panel, problem, joint, lambda: not fetch(first.contracts.slope).any()):
        return first
    tasks = [partial(attempt, restart) for restart in range(1, len(Schedule.starts))]
    rivals = [first, *side_by_side(panel.blocks, tasks, tracker.in_turn)]
    return rivals[int(np.argmin(fetch([design.score.objective for design in rivals])))]


@exactly_over_zones
def _as_feature(values: PerCell) -> ByCell:
    return ByCell(values[..., None])


def fit_on_predictions(panel: Panel, problem: Problem, predicted: ZoneArray, tracker: Tracker) -> Design:
    """Learn contracts for predictions that no one index made, such as those of several folds."""
    panel = replace(panel, features=_as_feature(predicted), series=None, days=None)
    return fit_contracts(panel, problem, GivenPredictor().fit(panel, 0).index, tracker, joint=False)


def smoothed_gradient(panel: Panel, problem: Problem, index: Index, smoothing: float) -> np.ndarray:
    """The gradient, in each predicted loss, of the smoothed surrogate's optimum. The LP's is its exact twin."""
    setup = set_up(panel, problem, index, False, Surrogate.of(panel, problem, False))
    setup = setup.with_hyper(last_smoothing=smoothing)
    (state, scales, *_), inputs = run(setup, QUIET), setup.inputs
    step = Step(inputs.periods, inputs.hyper, state.prices, inputs.hyper.last_smoothing)
    in_index = _index_gradient(panel.blocks, inputs.zones, state.marked(), config=setup.config, step=step)
    return in_index * scales.loss_unit / scales.stretch[:, None, None]


@over_zones
def _index_gradient(_: None, zones: Zones, state: State, *, config: StaticConfig, step: Step) -> PerCell:
    def lagrangian(index: PerCell) -> Scalar:
        with_index = zones._replace(inputs=index)
        return block_lagrangian(state.params, step.prices.charge, config, with_index, state.multipliers, step)[0]

    return jax.grad(lagrangian)(zones.inputs)
