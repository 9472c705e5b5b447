"""What must be the same for one run to continue another, and for several hosts to share one."""

import secrets
from typing import Any

import equinox as eqx
import numpy as np

from .. import __version__
from .._data.for_training import digest
from .._data.panel import Panel
from .._methods.settings import Settings
from .._model.score import zone_risk
from .._model.sequence.checkpoint import Checkpoint
from .._runtime import devices
from .._runtime.hosts import Hosts, current_hosts
from .._runtime.tracker import Callback
from .._settings import Compute
from .._store.index_codec import module_arrays

_FREE_TO_CHANGE = ("compute.cache", "compute.coordinator", "compute.stream", "tensorboard")
_OPTIMISER = "the optimiser, which only optimizer._target_ lets be recognised"
_OF_ONE_HOST = (
    "compute.process",
    "data.calendar",
    "data.stations",
    "data.polygons",
    "predictor.from_run",
    "predictor.checkpoint",
    "sheet",
    _OPTIMISER,
)  # what those name is in the data


def identity_of(panel: Panel, settings: Settings) -> dict[str, Any]:
    identity = {"diffins version": __version__, "the data": panel.fingerprint}
    # The name of a user's code does not show that it is unchanged.
    if isinstance(module := settings.predictor.target, eqx.Module):
        identity["the predictor"] = digest("", module_arrays(module))
    if (earlier := settings.predictor.from_run) is not None:
        identity["the earlier run"] = digest("", module_arrays(earlier.index))
    if isinstance(checkpoint := getattr(settings.predictor, "checkpoint", None), Checkpoint):
        identity["the checkpoint"] = digest(checkpoint.ramp, module_arrays(checkpoint.networks))
    if settings.sheet is not None:
        identity["the sheet"] = digest(
            (settings.sheet.covers, settings.sheet.terms.to_csv(), settings.sheet.common), {}
        )
    if settings.objective.target is not None:
        identity["the objective"] = digest("", {"risk": zone_risk(panel, settings.measure).astype(np.float32)})
    if not isinstance(settings.optimizer.target, str | None):
        identity[_OPTIMISER] = secrets.token_hex(8)
    # Not their model, since a requeued job gets whichever GPU is free.
    identity["the devices"] = devices.describe(settings.compute, by_model=False)
    return identity | {key: value for key, value in settings.flat().items() if key not in _FREE_TO_CHANGE}


def refuse_unless_hosts_agree(hosts: Hosts, facts: dict[str, Any], compute: Compute) -> None:
    own = {key: value for key, value in facts.items() if key not in (*_OF_ONE_HOST, *_FREE_TO_CHANGE)}
    own |= {"compute.stream": compute.stream, "the number of its devices": len(devices.local_devices(compute))}
    hosts.refuse_unless_alike(own)


def on_every_host(callback: Callback | None) -> Callback | None:
    """A callback makes the loop look up after each step, which all hosts must then do."""
    is_heard = current_hosts().anywhere(callback)
    return callback or ((lambda step: None) if is_heard else None)
