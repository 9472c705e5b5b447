"""Contracts, panels, settings and indexes to bytes and back, with no pickle.

An index is arrays, and a JSON outline of the modules that hold them. No name in an outline is ever imported.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import yaml

from .._common.errors import InputError
from .._common.options import CUSTOM, TARGET, NotLoaded
from .._common.tracker import NamedArrays
from .._data.neighbours import MeasuredSites
from .._data.panel import BY_PERIOD, BY_PLACE, CELLS, Panel
from .._data.trend import Trend
from .._job_settings import Settings
from .._model import Contracts, Index
from .._model.covers.stated import StatedCover
from .._model.covers.written import Cover, Covers
from .._model.index import Anomalies, Bag, BentAnomalies
from .._model.index.zone_regression import SiteLinear
from .._model.network import Joined, PerilNetwork, SeasonPerils, WithNetworks
from .._model.predictors.area import Area
from .._model.predictors.custom import Custom
from .._model.predictors.linear import MLP, Given, Linear
from .._model.predictors.regional import CoverWeights, Regional
from .._model.sheet.sheet import Sheet, SumOfCovers
from .._reading.layout import Layout
from .._reading.quantities import Quantity, role_of
from .._runtime import fetch
from .._settings import Choice, Optimizer, PredictorSettings
from . import earlier_formats
from .folder import Content, Contents

_PANEL_LABELS = ("zones", "sites", "units", "periods", "seasons", "feature_names")


def npz(arrays: NamedArrays) -> Content:
    return lambda file: np.savez(file, allow_pickle=False, **arrays)


def read_settings(contents: Contents, user_code: dict[str, Any]) -> Settings:
    """A target that the file names is only a label. Code comes from `user_code` alone."""
    values = yaml.safe_load(contents.read("config.yaml"))
    if contents.manifest["format_version"] == 1:
        values = earlier_formats.migrated_settings(values, contents.json("metrics.json").get("method", {}))
    if Choice.as_values(values["method"]).get(TARGET) and not Choice.as_values(values["predictor"]).get(TARGET):
        shared = {key: value for key, value in values["predictor"].items() if key in PredictorSettings.known_keys()}
        values["predictor"] = shared | {TARGET: "the module that your method returns"}
    for group in ("predictor", "method", "objective", "optimizer"):
        own = values[group] = dict(values[group]) if group == "optimizer" else Choice.as_values(values[group])
        if own.get(TARGET) is not None:
            own[TARGET] = NotLoaded(str(own[TARGET]))
        if (given := user_code.get(group)) is None:
            continue
        if own.get("name") == CUSTOM:
            own |= Choice.as_values(given)
        elif own.get(TARGET) is not None:
            own |= given if isinstance(given, dict) else {TARGET: Optimizer.model_validate(given).target}
    return Settings(**values)


def panel_labels(panel: Panel) -> dict[str, Any]:
    return {name: getattr(panel, name) for name in _PANEL_LABELS} | {
        "periods": panel.periods[: panel.period_count],
        "layout": panel.layout and panel.layout.as_json(),
        "trend": panel.trend._asdict(),
        "names": panel.names,
        "has_untested": panel.has_untested,
        "quantities": panel.quantities,
        "neighbour_count": panel.neighbour_count,
        "measured_sites": panel.measured_sites and panel.measured_sites[:2],
    }


def panel_arrays(panel: Panel) -> NamedArrays:
    values = {
        name: getattr(panel, name) for name in (*BY_PERIOD, "site", "unit", "place", *CELLS, *BY_PLACE, "coordinates")
    }
    values["measured_coordinates"] = panel.measured_sites and panel.measured_sites.coordinates
    arrays, periods = fetch({name: x for name, x in values.items() if x is not None}, widened=False), panel.period_count
    return {
        name: x[:periods] if name in BY_PERIOD else x[:, :, :periods] if name in (*CELLS, *BY_PLACE) else x
        for name, x in arrays.items()
    }


def layout_of(labels: dict[str, Any]) -> Layout | None:
    return Layout.from_json(earlier_formats.migrated_layout(labels["layout"])) if labels.get("layout") else None


def quantities_of(labels: dict[str, Any]) -> dict[str, Quantity]:
    """Say what each column of a run's features or weather is. An earlier format's features go by their names."""
    if layout := layout_of(labels):
        return layout.quantities
    stored = labels.get("quantities") or {name: role_of(name) for name in labels["feature_names"]}
    return {name: Quantity(*each) for name, each in stored.items()}


def stored_panel(labels: dict[str, Any], arrays: dict[str, Any]) -> Panel:
    if "season" not in arrays:
        labels, arrays = earlier_formats.migrated_panel(labels, arrays)
    stored = labels.get("trend")
    trend = Trend(stored["kind"], tuple(stored["knots"]), tuple(stored["bend"])) if stored else Trend()
    if ids := labels.get("measured_sites"):
        arrays = arrays | {"measured_sites": MeasuredSites(ids[0], ids[1], arrays.get("measured_coordinates"))}
        arrays.pop("measured_coordinates", None)
    return Panel.of(
        {name: labels[name] for name in (*_PANEL_LABELS, "names", "has_untested", "neighbour_count") if name in labels}
        | {"layout": layout_of(labels), "trend": trend, "quantities": quantities_of(labels)}
        | arrays
    )


def read_contracts(table: pd.DataFrame, pieces: int) -> Contracts:
    def numbers(columns: Any) -> np.ndarray:
        return table[columns].to_numpy(dtype=np.float64)

    factor = numbers("quote_factor") if "quote_factor" in table else np.ones(len(table))
    later = [[f"{name}_{piece}" for piece in range(2, pieces + 1)] for name in ("knot", "slope")]
    franchise = numbers("min_payout") if "min_payout" in table else None
    return Contracts(*map(numbers, ("slope", "intercept", "cap", *later)), factor, franchise)  # type: ignore[call-arg]


# These names are part of the run format, whatever the classes come to be called.
_CLASSES: dict[str, Callable] = {
    "Anomalies": Anomalies,
    "Area": Area,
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
    "SheetCover": StatedCover.simple,  # this and the next are only read, from format 3
    "SheetTerms": dict,
    "StatedCover": StatedCover,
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
