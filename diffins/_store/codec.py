"""Designs, panels and settings to bytes and back. Arrays go to `.npz` and text to JSON; nothing is pickled."""

import dataclasses
import io
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import yaml

from .._common.errors import InputError
from .._data.panel import Panel
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.index import Bag, Custom, Index, skeleton
from .._runtime.tracker import Arrays
from .._settings import Group, Settings

_PANEL_LABELS = ("zones", "sites", "units", "periods", "feature_names")
_INDEX_ARRAYS = ("centre", "projection", "context", "level", "gain", "climate", "axes", "axis_weight", "bend_mean")


def arrays_bytes(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def read_arrays(content: bytes, without: str = "") -> Arrays:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return {name: archive[name] for name in archive if name != without}


def settings_bytes(settings: Group) -> bytes:
    return settings.to_yaml().encode()


def read_settings(content: bytes) -> Settings:
    return Settings(**yaml.safe_load(content))


def panel_labels(panel: Panel) -> dict[str, list[str]]:
    return {name: getattr(panel, name) for name in _PANEL_LABELS}


def panel_arrays(panel: Panel) -> Arrays:
    values = {field.name: getattr(panel, field.name) for field in dataclasses.fields(panel)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def stored_panel(labels: dict[str, Any], arrays: dict[str, Any]) -> Panel:
    return Panel(**{name: labels[name] for name in _PANEL_LABELS}, **arrays)


def module_arrays(module: Any) -> Arrays:
    leaves = jax.tree.leaves_with_path(eqx.filter(module, eqx.is_array))
    return {f"predictor{jax.tree_util.keystr(path)}": np.asarray(leaf) for path, leaf in leaves}


def module_kind(module: Any) -> str:
    return f"Bag of {module_kind(module.members[0])}" if isinstance(module, Bag) else type(module).__name__


def design_arrays(design: Design) -> Arrays:
    own = {name: getattr(design.index, name) for name in _INDEX_ARRAYS}
    return own | {"zone_of_site": design.zone_of_site} | module_arrays(design.index.module)


def read_design(kind: str, arrays: Arrays, contracts: pd.DataFrame, settings: Settings, custom: Any) -> Design:
    bagged, kind = kind.startswith("Bag of "), kind.removeprefix("Bag of ")
    if kind == "Custom" and custom is None:
        raise InputError(
            "This run was trained with a predictor of your own, whose code a run folder does not hold. Open it "
            "in Python with diffins.load(folder, predictor=a module built the same way)."
        )
    blank = Custom(custom) if kind == "Custom" else skeleton(kind, settings.predictor.depth)
    blank = Bag([blank] * settings.predictor.bags) if bagged else blank
    weights, structure = eqx.partition(blank, eqx.is_array)
    expected = module_arrays(blank)
    stored = {name: array for name, array in arrays.items() if name.startswith("predictor")}
    if kind == "Custom" and {n: a.shape for n, a in expected.items()} != {n: a.shape for n, a in stored.items()}:
        raise InputError("The predictor given is not shaped like the one that was trained. Build it the same way.")
    weights = jax.tree.unflatten(jax.tree.structure(weights), [stored[name] for name in expected])
    index = Index(**{name: arrays[name] for name in _INDEX_ARRAYS}, module=eqx.combine(weights, structure))
    return Design(index, read_contracts(contracts, settings.contract.pieces), arrays["zone_of_site"])


def read_contracts(table: pd.DataFrame, pieces: int) -> Contracts:
    def numbers(columns: Any) -> np.ndarray:
        return table[columns].to_numpy(dtype=np.float64)

    later = [[f"{name}_{piece}" for piece in range(2, pieces + 1)] for name in ("knot", "slope")]
    return Contracts(numbers("slope"), numbers("intercept"), float(numbers("cap")[0]), *map(numbers, later))
