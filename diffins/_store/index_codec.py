"""An index as arrays, and a JSON outline of the modules that hold them. No name in an outline is ever imported."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._common.errors import InputError
from .._model.covers.written import Cover, Covers
from .._model.index import Anomalies, Bag, BentAnomalies, Index
from .._model.index.zone_regression import SiteLinear
from .._model.predictors.covers import CoverWeights
from .._model.predictors.custom import Custom
from .._model.predictors.given import Given
from .._model.predictors.linear import Linear
from .._model.predictors.mlp import MLP
from .._model.predictors.regional import Regional
from .._model.sequence.joined import Joined, WithNetworks
from .._model.sequence.network import PerilNetwork
from .._model.sequence.perils import SeasonPerils
from .._model.sheet.sheet import Sheet, SheetCover, SheetTerms, SumOfCovers
from .._runtime.tracker import NamedArrays

# These names are part of the run format, whatever the classes come to be called.
_CLASSES: dict[str, type] = {
    "Anomalies": Anomalies,
    "Bag": Bag,
    "BentAnomalies": BentAnomalies,
    "Cover": Cover,
    "CoverWeights": CoverWeights,
    "Covers": Covers,
    "Given": Given,
    "Index": Index,
    "Joined": Joined,
    "Linear": Linear,
    "MLP": MLP,
    "PerilNetwork": PerilNetwork,
    "Regional": Regional,
    "SeasonPerils": SeasonPerils,
    "Sheet": Sheet,
    "SheetCover": SheetCover,
    "SheetTerms": SheetTerms,
    "SiteLinear": SiteLinear,
    "SumOfCovers": SumOfCovers,
    "WithNetworks": WithNetworks,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def outline_and_arrays(index: Index) -> tuple[Any, NamedArrays]:
    arrays: NamedArrays = {}

    def outline(node: Any, path: str) -> Any:
        if eqx.is_array(node):
            arrays[path] = np.asarray(node)
            return {"array": path}
        if isinstance(node, Custom):
            arrays.update(module_arrays(node, path))
            return {"custom": path}
        if isinstance(node, eqx.Module):
            fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
            return {"class": _NAMES[type(node)]} | outline(fields, path)
        if isinstance(node, dict):
            return {"fields": {name: outline(part, f"{path}.{name}".lstrip(".")) for name, part in node.items()}}
        if isinstance(node, list):
            return {"items": [outline(part, f"{path}[{number}]") for number, part in enumerate(node)]}
        return {"value": node}

    return outline(index, ""), arrays


def read_index(outline: Any, arrays: NamedArrays, build_custom: Callable[[Index], Custom]) -> Index:
    """`build_custom` makes a user's module, with any weights, for the rest of an index."""

    def read(node: Any, rest: Index | None = None) -> Any:
        if "array" in node:
            return arrays[node["array"]]
        if "custom" in node:
            assert rest is not None
            return _with_weights(build_custom(rest), arrays, node["custom"])
        if "fields" in node:
            fields = {name: read(part, rest) for name, part in node["fields"].items()}
            return _CLASSES[node["class"]](**fields) if "class" in node else fields
        if "items" in node:
            return [read(part, rest) for part in node["items"]]
        return tuple(node["value"]) if isinstance(node["value"], list) else node["value"]

    rest = read(outline | {"fields": outline["fields"] | {"module": {"value": None}}})
    return dataclasses.replace(rest, module=read(outline["fields"]["module"], rest))


def module_arrays(module: Any, path: str = "") -> NamedArrays:
    leaves = jax.tree.leaves_with_path(eqx.filter(module, eqx.is_array))
    return {path + jax.tree_util.keystr(keys): np.asarray(leaf) for keys, leaf in leaves}


def _with_weights(module: Custom, arrays: NamedArrays, path: str) -> Custom:
    expected = {name: array.shape for name, array in module_arrays(module, path).items()}
    if expected != {name: array.shape for name, array in arrays.items() if name.startswith(f"{path}.")}:
        raise InputError("The predictor given is not shaped like the one that was trained. Build it the same way.")
    weights, structure = eqx.partition(module, eqx.is_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(weights), [arrays[name] for name in expected]), structure)
