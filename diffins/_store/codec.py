"""Contracts, panels and settings to bytes and back. Arrays go to `.npz` and text to JSON; nothing is pickled."""

from typing import Any

import numpy as np
import pandas as pd
import yaml

from .._data.panel import BY_PERIOD, CELLS, Panel
from .._data.trend import Trend
from .._methods.settings import Settings
from .._model.contracts import Contracts
from .._reading.layout import Layout
from .._runtime.arrays import fetch
from .._runtime.tracker import NamedArrays
from .._settings import CUSTOM, TARGET, Choice, NotLoaded, Optimizer, PredictorSettings
from . import format_1
from .folder import Content, Contents

_PANEL_LABELS = ("zones", "sites", "units", "periods", "seasons", "feature_names")


def npz(arrays: NamedArrays) -> Content:
    return lambda file: np.savez(file, allow_pickle=False, **arrays)


def read_settings(contents: Contents, user_code: dict[str, Any]) -> Settings:
    """A target that the file names is only a label. Code comes from `user_code` alone."""
    values = yaml.safe_load(contents.read("config.yaml"))
    if contents.manifest["format_version"] == 1:
        values = format_1.migrated_settings(values, contents.json("metrics.json").get("method", {}))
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
    }


def panel_arrays(panel: Panel) -> NamedArrays:
    values = {name: getattr(panel, name) for name in (*BY_PERIOD, "site", "unit", *CELLS, "coordinates")}
    arrays, periods = fetch({name: x for name, x in values.items() if x is not None}, widened=False), panel.period_count
    return {
        name: x[:periods] if name in BY_PERIOD else x[:, :, :periods] if name in CELLS else x
        for name, x in arrays.items()
    }


def layout_of(labels: dict[str, Any]) -> Layout | None:
    return Layout.from_json(labels["layout"]) if labels.get("layout") else None


def stored_panel(labels: dict[str, Any], arrays: dict[str, Any]) -> Panel:
    if "season" not in arrays:
        labels, arrays = format_1.migrated_panel(labels, arrays)
    stored = labels.get("trend")
    trend = Trend(stored["kind"], tuple(stored["knots"]), tuple(stored["bend"])) if stored else Trend()
    return Panel.of(
        {name: labels[name] for name in (*_PANEL_LABELS, "names", "has_untested") if name in labels}
        | {"layout": layout_of(labels), "trend": trend}
        | arrays
    )


def read_contracts(table: pd.DataFrame, pieces: int) -> Contracts:
    def numbers(columns: Any) -> np.ndarray:
        return table[columns].to_numpy(dtype=np.float64)

    factor = numbers("quote_factor") if "quote_factor" in table else np.ones(len(table))
    later = [[f"{name}_{piece}" for piece in range(2, pieces + 1)] for name in ("knot", "slope")]
    return Contracts(
        numbers("slope"), numbers("intercept"), numbers("cap"), numbers(later[0]), numbers(later[1]), factor
    )
