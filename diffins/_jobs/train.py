"""Training, from a table to a run."""

import hashlib
import os
import secrets
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from .. import __version__
from .._common.errors import InputError, announce
from .._data.loading import load_panel
from .._data.panel import Panel
from .._data.table import Source, source_name
from .._evaluation import evaluate, hold_out
from .._methods.settings import Settings, idle_settings
from .._model.score import zone_risk
from .._runtime import devices
from .._runtime.tracker import Callback, Progress, Tracker
from .._store import codec
from .._store.folder import Contents
from .._store.index_codec import module_arrays
from .._store.run import StoredRun, run_files
from .output import output
from .run import Run
from .tensorboard import logged

_FREE_TO_CHANGE = ("compute.cache", "compute.coordinator", "compute.stream", "tensorboard")


def train(
    table: Source | None = None,
    weather: Source | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> Run:
    """Learn an index and its contracts, and measure them on held-out periods.

    `table` is a DataFrame or a file; without one, the built-in synthetic portfolio is used. `weather` is an
    optional second table that holds the features. `settings` are the top-level configuration keys (`data`,
    `predictor`, `method`, `objective`, `pricing`, `contract`, `evaluate`, `optimizer`, `compute`, `seed`). A group
    is given as its object, as a dict, or by name. `predictor`, `objective` and `optimizer` may be your own.
    `callback` is called with a `TrainingStep` after every step.
    Nothing is written unless `out` names a run folder.
    """
    return train_with(table, weather, Settings(**settings), out, overwrite, resume, callback=callback)


def identity_of(panel: Panel, settings: Settings) -> dict[str, Any]:
    """What must be the same for one run to continue another."""

    def digest(labels: object, arrays: dict[str, np.ndarray]) -> str:
        running = hashlib.sha256(repr(labels).encode())
        for array in arrays.values():
            running.update(np.ascontiguousarray(array).data)
        return running.hexdigest()

    identity = {
        "diffins version": __version__,
        "the data": digest(codec.panel_labels(panel), codec.panel_arrays(panel)),
    }
    # The name of a user's code does not show that it is unchanged.
    if isinstance(module := settings.predictor.target, eqx.Module):
        identity["the predictor"] = digest("", module_arrays(module))
    if settings.objective.target is not None:
        identity["the objective"] = digest("", {"risk": zone_risk(panel, panel.loss, settings).astype(np.float32)})
    if not isinstance(settings.optimizer.target, str | None):
        identity["the optimiser, which only optimizer._target_ lets be recognised"] = secrets.token_hex(8)
    # Not their model, since a requeued job gets whichever GPU is free.
    identity["the devices"] = devices.describe(settings.compute, by_model=False)
    return identity | {key: value for key, value in settings.flat().items() if key not in _FREE_TO_CHANGE}


def train_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    out: str | os.PathLike | None,
    overwrite: bool = False,
    resume: bool = False,
    on_progress: Progress | None = None,
    callback: Callback | None = None,
) -> Run:
    if resume and out is None:
        raise InputError("resume=true needs out=, the folder of the run to continue.")
    started, notes = time.monotonic(), idle_settings([settings])
    settings = settings.as_the_method_requires(notes)
    settings.method.check(settings)
    user_code = {"predictor": settings.predictor, "objective": settings.objective, "optimizer": settings.optimizer}
    devices.start(settings.compute)
    with output(out, "run", overwrite, resume) as result:
        panel, settings = load_panel(table, weather, settings, notes)
        announce(notes)
        told, identity = len(notes), identity_of(panel, settings)
        if devices.from_first_host(np.int32(result.workspace is not None and result.workspace.begin(identity))):
            return Run(StoredRun(Contents(Path(out or "").expanduser()), user_code))

        with logged(settings, out) as log:
            tracker = Tracker("", on_progress, log.curves, callback, result.workspace)
            design = settings.method.design(panel, settings, tracker.within("all periods"))
            results = evaluate(panel, settings, design, hold_out(panel, settings, tracker, notes), notes, tracker)
            log.results(settings, {part: results.metrics[part] for part in ("held_out", "train")})
        announce(notes[told:])
        contents = result.publish(
            run_files(panel, settings, design, results),
            table=source_name(table),
            device=devices.describe(settings.compute),
            seconds=time.monotonic() - started,
            identity=identity,
        )
    return Run(StoredRun(contents, user_code))
