"""The training loop: compiled runs of steps, with progress and checkpoints between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np

from .._common.errors import SolveError
from .._common.tracker import NamedArrays, Tracker, TrainingStep
from .._learner.settle import End, contracts_at
from .._learner.start import Setup
from .._learner.state import State
from .._learner.step import LONGEST_CHUNK, advance
from .._model.predictors.custom import Custom
from .._runtime import DeviceArray, ZoneArray, fetch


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
