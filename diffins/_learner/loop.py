"""The training loop: jitted scans of steps, with progress and checkpoints between them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import SolveError
from .._tracker import Arrays, Tracker
from .state import Array, Form, Inputs, State
from .step import train_step

CHUNK = 25
_BLOWN_UP = 20.0  # in loss spreads: no sane step leaves the objective this far above where it began


@partial(jax.jit, static_argnums=0)
def run_chunk(form: Form, inputs: Inputs, state: State) -> tuple[State, Array]:
    def advance(state: State, _: None) -> tuple[State, Array]:
        return jax.lax.cond(
            state.step < inputs.dials.steps,
            partial(train_step, form, inputs),
            lambda state: (state, jnp.zeros(3, jnp.float32)),
            state,
        )

    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(advance, state, length=CHUNK)


def as_arrays(state: State, history: np.ndarray) -> Arrays:
    leaves = jax.tree.leaves_with_path(jax.device_get(state))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves} | {
        "history": history
    }


def run(form: Form, inputs: Inputs, state: State, tracker: Tracker) -> tuple[State, np.ndarray]:
    """Train to the last step. The history has each step's objective, mean premium and squared error."""
    steps = int(inputs.dials.steps)
    history = np.zeros((0, 3), np.float32)
    if tracker.store and (saved := tracker.store.load(tracker.label)):
        names = list(as_arrays(state, history))[:-1]
        state = jax.tree.unflatten(jax.tree.structure(state), [saved[name] for name in names])
        history = saved["history"]
    with jax.enable_x64(False):
        inputs, state = jax.device_put((inputs, state))
        while len(history) < steps:
            state, lines = run_chunk(form, inputs, state)
            history = np.concatenate([history, lines])[:steps]
            if not np.isfinite(history).all():
                break
            tracker.progress(len(history), steps)
            if tracker.store:
                tracker.store.save(tracker.label, partial(as_arrays, state, history), len(history) == steps)
    state = jax.device_get(state)
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((history, state.shared, state.own)))
    if not finite or (history[-1] - history[0] > _BLOWN_UP).any():
        raise SolveError(
            f"Training diverged by step {len(history)}, so no contract was written. Lower optimizer.learning_rate "
            f"(now {inputs.dials.learning_rate:g}); with a predictor of your own, check that it stays finite."
        )
    return state, history
