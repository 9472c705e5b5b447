"""The training loop: compiled scans of steps, with progress and checkpoints between them."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTreeDef

from ..._common.arrays import Array
from ..._common.errors import SolveError
from ..._runtime.blocks import ZoneArray, ZoneSplit
from ..._runtime.hosts import ONE_HOST, Hosts
from ..._runtime.programs import run_program
from ..._runtime.timing import timed
from ..._runtime.tracker import Arrays, Tracker
from .batches import batch_step
from .early_stopping import EarlyStopping
from .placement import fetch, kept_in_place, on_devices, place, streamed
from .state import Inputs, State, StaticConfig
from .step import train_step

CHUNK = 20  # steps between visits to the host
_REPEATS = 50  # as the compiler is told, whatever the number of steps, so that changing that never recompiles
_BLOWN_UP = 20.0  # in loss spreads: no sane step leaves the objective this far above where it began


def _step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    return (train_step if config.batch_zones is None else batch_step)(config, inputs, state)


def _scan(
    config: StaticConfig, inputs: Inputs, state: State, live: Bool[Array, " steps"]
) -> tuple[State, Float[Array, "steps 3"]]:
    """`live` flags the steps to take. It is no part of the state, so that under `vmap` a skip is still a skip."""
    one_step = partial(_step, config, inputs)

    def advance(state: State, live: Bool[Array, ""]) -> tuple[State, Float[Array, "3"]]:
        return jax.lax.cond(live, one_step, lambda same: (same, jnp.zeros(3, jnp.float32)), state)

    return jax.lax.scan(advance, state, live)


def run_chunk(
    config: StaticConfig, inputs: Inputs, state: State, live: Bool[Array, " steps"]
) -> tuple[State, Float[Array, "steps 3"]]:
    return kept_in_place(config, *_scan(config, inputs, state, live))


def _run_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    return kept_in_place(config, *_step(config, inputs, state))


def take_steps(config: StaticConfig, inputs: Inputs, state: State, count: int) -> tuple[State, np.ndarray]:
    """At most a `CHUNK` of them, in one launch unless the predictor `convolves_on_cpu`."""
    if not config.convolves_on_cpu:
        live = np.arange(CHUNK) < count
        state, lines = run_program(run_chunk, config, inputs, state, live, float64=False, repeats=_REPEATS)
        return state, np.asarray(lines)[live]
    lines = []
    for _ in range(count):
        state, line = run_program(_run_step, config, inputs, state, float64=False, repeats=_REPEATS)
        lines.append(np.asarray(line))
    return state, np.array(lines)


def _run_chunks(
    config: StaticConfig, tree: PyTreeDef, common: list, own: list, states: State, live: Bool[Array, " steps"]
) -> tuple[State, Float[Array, "settings steps 3"]]:
    """Each leaf of the inputs is either in `common`, or in `own` with a row for each setting."""

    def one(own: list, state: State) -> tuple[State, Float[Array, "steps 3"]]:
        return _scan(config, jax.tree.unflatten(tree, eqx.combine(own, common)), state, live)

    return jax.vmap(one)(own, states)


def as_arrays(state: State, history: np.ndarray) -> Arrays:
    leaves = jax.tree.leaves_with_path(state)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}
    return named | {"history": history}


def _restored(state: State, tracker: Tracker, hosts: Hosts) -> tuple[State, np.ndarray, list[float]]:
    """Each host keeps checkpoints of its own zones. Unless all are at one step, the fit starts again."""
    history, saved = np.zeros((0, 3), np.float32), tracker.store and tracker.store.load(tracker.label)
    if len(set(hosts.gathered(len(saved["history"]) if saved else 0))) > 1 or not saved:
        return state, history, []
    names = list(as_arrays(state, history))[:-1]
    state = jax.tree.unflatten(jax.tree.structure(state), [saved[name] for name in names])
    return state, saved["history"], saved["scores"].tolist()


def run(
    config: StaticConfig,
    blocks: ZoneSplit,
    inputs: Inputs,
    state: State,
    tracker: Tracker,
    observe: Callable[[State, np.ndarray], None] | None = None,
    steps: int | None = None,
    stopping: EarlyStopping | None = None,
) -> tuple[State, np.ndarray]:
    """Train to the schedule's last step, or for the first `steps` of it.

    The history has each step's objective, mean premium and squared error.
    """
    steps, rate, hosts = steps or int(inputs.hyper.steps), float(inputs.hyper.learning_rate), blocks.hosts
    stride = stopping.stride if stopping else 1 if hosts.anywhere(tracker.callback) else CHUNK
    on_host = streamed(config, blocks, inputs) if blocks.compute.stream else nullcontext((config, inputs))
    with jax.enable_x64(False), on_host as (config, inputs):
        state, history, scores = _restored(state, tracker, hosts)
        inputs, state = place(config, blocks, inputs, state)
        if stopping:
            stopping.scores = scores = scores or [stopping.score(fetch(state))]
        while len(history) < steps and not (stopping and stopping.is_done):
            state, lines = take_steps(config, inputs, state, min(stride, steps - len(history)))
            history = np.concatenate([history, lines])
            if not np.isfinite(history).all():
                break
            tracker.progress(len(history), steps)
            if stopping:
                scores.append(stopping.score(fetch(state)))
            if hosts.anywhere(tracker.store and (len(history) == steps or tracker.store.is_due())) and tracker.store:
                tracker.store.save(tracker.label, as_arrays(fetch(state), history) | {"scores": np.array(scores)})
            if observe:
                observe(state, history)
        return _checked(fetch(state), history, rate, hosts)


def run_together(
    config: StaticConfig, blocks: ZoneSplit, inputs: Sequence[Inputs], states: Sequence[State], tracker: Tracker
) -> list[tuple[State, np.ndarray]]:
    """Train several settings in one vmapped program. An array that all share as one object is held only once."""
    tree, leaves = jax.tree.structure(inputs[0]), [jax.tree.leaves(each) for each in inputs]
    shared = jax.tree.map(lambda first, *rest: isinstance(first, ZoneArray) and all(x is first for x in rest), *leaves)
    leaves = jax.tree.map(lambda leaf: on_devices(blocks, leaf) if isinstance(leaf, ZoneArray) else leaf, leaves)
    common, own = eqx.filter(leaves[0], shared), [eqx.filter(each, shared, inverse=True) for each in leaves]
    steps, lines, config = int(inputs[0].hyper.steps), [], replace(config, devices=config.devices[:1])
    with jax.enable_x64(False), timed("device"):
        stacked = (jax.tree.map(lambda *leaves: np.stack(leaves), *trees) for trees in (own, states))
        common, batch, state = jax.device_put((common, *stacked), config.devices[0])
    for done in range(0, steps, CHUNK):
        live = done + np.arange(CHUNK) < steps
        state, chunk = run_program(
            _run_chunks, config, tree, common, batch, state, live, float64=False, repeats=_REPEATS
        )
        lines.append(np.asarray(chunk))
        tracker.progress(min(done + CHUNK, steps), steps)
    state, histories = jax.device_get(state), np.concatenate(lines, axis=1)[:, :steps]
    return [
        _checked(jax.tree.map(itemgetter(number), state), histories[number], float(each.hyper.learning_rate), ONE_HOST)
        for number, each in enumerate(inputs)
    ]


def _checked(state: State, history: np.ndarray, learning_rate: float, hosts: Hosts) -> tuple[State, np.ndarray]:
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((history, state.params)))
    if hosts.anywhere(not finite) or (history[-1] - history[0] > _BLOWN_UP).any():
        raise SolveError(
            f"Training diverged by step {len(history)}, so no contract was written. Lower optimizer.learning_rate "
            f"(now {learning_rate:g}). With code of your own, check that it stays finite."
        )
    return state, history
