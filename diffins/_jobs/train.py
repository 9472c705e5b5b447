"""Training, from a table to a run."""

import hashlib
import os
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, _methods
from .._common.errors import InputError, announce
from .._data.loading import load_panel, settings_from
from .._data.panel import Panel
from .._data.table import Source, source_name
from .._evaluation import evaluate, hold_out
from .._runtime import devices
from .._runtime.tracker import Progress, Tracker
from .._settings import Settings, idle_settings
from .._store import Run, codec
from .._store.folder import MANIFEST, Contents, manifest_for
from .._store.run import run_files
from .._store.workspace import claim

_FREE_TO_CHANGE = ("compute.cache", "compute.coordinator", "compute.stream")


def train(
    table: Source | None = None,
    weather: Source | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **settings: Any,
) -> Run:
    """Learn an index and its contracts, and measure them on held-out periods.

    `table` is a DataFrame or a file; without one, the built-in synthetic portfolio is used. `weather` is an
    optional second table that holds the features. `settings` are the top-level configuration keys (`data`,
    `predictor`, `method`, `objective`, `pricing`, `contract`, `evaluate`, `optimizer`, `compute`, `seed`). A group
    is given as its object, as a dict, or by name, and `predictor` may be an Equinox module of your own.
    Nothing is written unless `out` names a run folder.
    """
    return train_with(table, weather, settings_from(settings), out, overwrite, resume)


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
    if (module := settings.predictor.module) is not None:
        identity["the predictor"] = digest(type(module).__name__, codec.module_arrays(module))
    identity["the devices"] = devices.describe(settings.compute)
    return identity | {key: value for key, value in settings.flat().items() if key not in _FREE_TO_CHANGE}


def train_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    out: str | os.PathLike | None,
    overwrite: bool = False,
    resume: bool = False,
    on_progress: Progress | None = None,
) -> Run:
    if resume and out is None:
        raise InputError("resume=true needs out=, the folder of the run to continue.")
    started, notes = time.monotonic(), idle_settings([settings])
    devices.start(settings.compute)
    with nullcontext() if out is None or not devices.is_first_host() else claim(out, overwrite, resume) as workspace:
        panel, settings = load_panel(table, weather, settings, notes)
        announce(notes)
        told, identity = len(notes), identity_of(panel, settings)
        if devices.from_first_host(np.int32(workspace is not None and workspace.begin(identity))):
            return Run(Contents(Path(out or "").expanduser()), settings.predictor.module)
        tracker = Tracker(on_progress=on_progress, store=workspace)
        design = _methods.design(panel, settings, tracker.within("all periods"))
        results = evaluate(panel, settings, design, hold_out(panel, settings, tracker, notes), notes, tracker)
        announce(notes[told:])

        files = run_files(panel, settings, design, results)
        files[MANIFEST] = manifest_for(
            "run",
            files,
            table=source_name(table),
            device=devices.describe(settings.compute),
            seconds=time.monotonic() - started,
            identity=identity,
        )
        if workspace:
            workspace.publish(files)
    return Run(Contents(workspace.folder if workspace else files), settings.predictor.module)
