"""An index as arrays, and a JSON outline of the modules that hold them. No name in an outline is ever imported."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._common.errors import InputError
from .._model.index import Index
from .._model.predictors.custom import Custom
from .._runtime.tracker import Arrays


def outline_and_arrays(index: Index) -> tuple[Any, Arrays]:
    arrays: Arrays = {}

    def outline(node: Any, path: str) -> Any:
        if eqx.is_array(node):
            arrays[path] = np.asarray(node)
            return {"array": path}
        if isinstance(node, Custom):
            arrays.update(module_arrays(node, path))
            return {"custom": path}
        if isinstance(node, eqx.Module):
            fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
            return {"class": type(node).__name__} | outline(fields, path)
        if isinstance(node, dict):
            return {"fields": {name: outline(part, f"{path}.{name}".lstrip(".")) for name, part in node.items()}}
        if isinstance(node, list):
            return {"items": [outline(part, f"{path}[{number}]") for number, part in enumerate(node)]}
        return {"value": node}

    return outline(index, ""), arrays


def read_index(outline: Any, arrays: Arrays, build_custom: Callable[[Index], Custom]) -> Index:
    """`build_custom` makes a user's module, with any weights, for the rest of an index."""
    classes = _own_classes(eqx.Module)

    def read(node: Any, rest: Index | None = None) -> Any:
        if "array" in node:
            return arrays[node["array"]]
        if "custom" in node:
            assert rest is not None
            return _with_weights(build_custom(rest), arrays, node["custom"])
        if "fields" in node:
            fields = {name: read(part, rest) for name, part in node["fields"].items()}
            return classes[node["class"]](**fields) if "class" in node else fields
        if "items" in node:
            return [read(part, rest) for part in node["items"]]
        return tuple(node["value"]) if isinstance(node["value"], list) else node["value"]

    rest = read(outline | {"fields": outline["fields"] | {"module": {"value": None}}})
    return dataclasses.replace(rest, module=read(outline["fields"]["module"], rest))


def module_arrays(module: Any, path: str = "") -> Arrays:
    leaves = jax.tree.leaves_with_path(eqx.filter(module, eqx.is_array))
    return {path + jax.tree_util.keystr(keys): np.asarray(leaf) for keys, leaf in leaves}


def _with_weights(module: Custom, arrays: Arrays, path: str) -> Custom:
    expected = {name: array.shape for name, array in module_arrays(module, path).items()}
    if expected != {name: array.shape for name, array in arrays.items() if name.startswith(f"{path}.")}:
        raise InputError("The predictor given is not shaped like the one that was trained. Build it the same way.")
    weights, structure = eqx.partition(module, eqx.is_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(weights), [arrays[name] for name in expected]), structure)


def _own_classes(base: type) -> dict[str, type]:
    found: dict[str, type] = {}
    child: type
    for child in base.__subclasses__():
        if child.__module__.startswith("diffins."):
            found |= {child.__name__: child} | _own_classes(child)
    return found
