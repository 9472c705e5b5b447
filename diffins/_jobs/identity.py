"""What must be the same for one run to continue another, and for several hosts to share one."""

import hashlib
import secrets
from typing import Any

import equinox as eqx
import numpy as np

from .. import __version__
from .._common.errors import InputError, listing
from .._data.panel import Panel
from .._data.parts import own_part
from .._methods.settings import Settings
from .._model.score import zone_risk
from .._model.sequence.checkpoint import Checkpoint
from .._runtime import devices
from .._runtime.hosts import Hosts
from .._store import codec
from .._store.index_codec import module_arrays

_FREE_TO_CHANGE = ("compute.cache", "compute.coordinator", "compute.stream", "tensorboard")
_ROWS_AT_A_TIME = 10_000
_OPTIMISER = "the optimiser, which only optimizer._target_ lets be recognised"
_OF_ONE_HOST = (
    "compute.process",
    "data.stations",
    "data.polygons",
    "predictor.from_run",
    "predictor.checkpoint",
    _OPTIMISER,
)  # what those name is in the data


def identity_of(panel: Panel, settings: Settings) -> dict[str, Any]:
    def digest(labels: object, arrays: dict[str, np.ndarray]) -> str:
        running = hashlib.sha256(repr(labels).encode())
        for array in arrays.values():
            for start in range(0, len(array := np.atleast_1d(array)), _ROWS_AT_A_TIME):
                running.update(np.ascontiguousarray(array[start : start + _ROWS_AT_A_TIME]).data)
        return running.hexdigest()

    # What is computed from the tables may differ in the last digit from one processor to another.
    arrays = {name: x for name, x in codec.panel_arrays(panel).items() if name != "loss" or panel.yields is None}
    arrays |= {name: x.host for name, x in (("features", panel.raw_features), ("series", panel.raw_series)) if x}
    identity = {"diffins version": __version__, "the data": digest(codec.panel_labels(panel) | {"trend": None}, arrays)}
    # The name of a user's code does not show that it is unchanged.
    if isinstance(module := settings.predictor.target, eqx.Module):
        identity["the predictor"] = digest("", module_arrays(module))
    if (earlier := settings.predictor.from_run) is not None:
        identity["the earlier run"] = digest("", module_arrays(earlier.index))
    if isinstance(checkpoint := getattr(settings.predictor, "checkpoint", None), Checkpoint):
        identity["the checkpoint"] = digest(checkpoint.ramp, module_arrays(checkpoint.networks))
    if settings.objective.target is not None:
        identity["the objective"] = digest("", {"risk": zone_risk(panel, settings.measure).astype(np.float32)})
    if not isinstance(settings.optimizer.target, str | None):
        identity[_OPTIMISER] = secrets.token_hex(8)
    # Not their model, since a requeued job gets whichever GPU is free.
    identity["the devices"] = devices.describe(settings.compute, by_model=False)
    return identity | {key: value for key, value in settings.flat().items() if key not in _FREE_TO_CHANGE}


def refuse_unless_hosts_agree(hosts: Hosts, identity: dict[str, Any], settings: Settings) -> None:
    own = {key: value for key, value in identity.items() if key not in _OF_ONE_HOST}
    own |= {
        "compute.stream": settings.compute.stream,
        "the number of its devices": len(devices.local_devices(settings.compute)),
    }
    first, *others = hosts.gathered_json(own)
    for number, other in enumerate(others, 1):
        if differing := [key for key in first | other if first.get(key) != other.get(key)]:
            raise InputError(
                f"Host {number} differs from host 0 in {listing(differing)}. Give every host the same tables and "
                "settings, apart from compute.process."
            )


def split_between(hosts: Hosts, panel: Panel, alternatives: list[Settings], notes: list[str]) -> Panel:
    """This host's zones, or all of them where the work cannot be split."""
    obstacles = [f"method={each.method.name}" for each in alternatives if not each.method.splits_zones]
    obstacles += ["data.clusters"] * bool(alternatives[0].data.clusters)
    obstacles += ["fewer zones than hosts"] * (len(panel.zones) < hosts.count)
    if hosts.count > 1 and obstacles:
        notes.append(f"With {obstacles[0]} the zones cannot be split between hosts, so each does all the work.")
        return panel
    return own_part(panel, hosts)
