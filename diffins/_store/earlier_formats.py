"""Reading a run of an earlier format as one of the current format. Its files stay as they are."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from .._common.options import recast
from .._common.tracker import NamedArrays
from .._job_settings import Settings
from .._model import Problem
from .._model.pricing.rules import Capital
from .._reading.quantities import MAIN_WEATHER, NAME, ROLES, Quantity, role_of


def migrated_settings(values: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
    """`chosen` is what the method chose from the data, which may have included a ceiling."""
    values["pricing"]["allocation"], values["contract"]["limit"] = "equal", "fixed"
    values["pricing"] |= {"scenarios": 0, "cross_fit": False}
    values["data"] |= {"trend": "line", "extra_weather": False}
    values["predictor"]["ceiling"] = chosen.get("ceiling", values["predictor"]["ceiling"])
    if values["predictor"]["name"] == "custom":  # these would now be taken for arguments of the user's class
        for key in ("width", "depth", "ceiling"):
            del values["predictor"][key]
    return values


def migrated_panel(labels: dict[str, Any], arrays: NamedArrays) -> tuple[dict[str, Any], NamedArrays]:
    return labels | {"seasons": []}, arrays | {"season": np.zeros(len(labels["periods"]), int)}


def migrated_layout(layout: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, any part of a name gave a column its role, and so decided how its hours make a day."""
    if "quantities" in layout:
        return layout
    quantities = {name: Quantity(_role_by_part_of(name.casefold()), NAME) for name in layout["measured"]}
    quantities |= {layout[x]: Quantity(x, NAME, ROLES[x].units[0].name) for x in MAIN_WEATHER if layout[x]}
    return layout | {"quantities": quantities}


def _role_by_part_of(name: str) -> str:
    is_departure = re.search(r"anom|depart|deficit|diff|change|(?<![a-z])(spi|spei|z|log|std)(?![a-z])", name)
    if re.search(r"rain|prec|prcp|ppt|(?<![a-z])(pr|tp)(?![a-z])|lluvia|chuva|pluie|pluvio", name) and not is_departure:
        return "rain"
    is_temperature = re.search(r"temp|heat|(?<![a-z])t(max|min|mean|avg|2m|dmean|as)", name)
    is_temperature = None if re.search("anom|range", name) else is_temperature
    if extreme := re.search("max|min", name):
        return f"t{extreme[0]}" if is_temperature else {"max": "highest", "min": "lowest"}[extreme[0]]
    if is_temperature:
        return "temperature"
    return "ndvi" if role_of(name)[0] == "ndvi" else "none"


def migrated_index(kind: str, arrays: NamedArrays) -> tuple[Any, NamedArrays]:
    """Format 1 names the module's class, and packs all that it knows of a site into one array."""
    bagged, kind = kind.startswith("Bag of "), kind.removeprefix("Bag of ")
    paths = ["predictor"]
    if bagged:
        paths = list(dict.fromkeys(name.partition("]")[0] + "]" for name in arrays if name.startswith("predictor.")))
    modules = [_module(kind, path, arrays) for path in paths]
    module = {"class": "Bag", "fields": {"members": {"items": modules}}} if bagged else modules[0]

    arrays = arrays | {name: arrays[name][:, None] for name in ("centre", "climate", "bend_mean")}  # one season
    transform = _node("Anomalies", ["centre", "projection"])
    if arrays["bend_mean"].size:
        transform = _node("BentAnomalies", ["climate", "axes", "axis_weight", "bend_mean"], anomalies=transform)
    context = _context(kind, paths[0], arrays)
    outline = _node(
        "Index",
        ["level", "gain"],
        transform=transform,
        module=module,
        context={"fields": {name: {"array": f"context.{name}"} for name in context}},
        coordinates={"value": None},
    )
    return outline, arrays | {f"context.{name}": values for name, values in context.items()}


def _node(name: str, arrays: list[str], path: str = "", **others: Any) -> dict[str, Any]:
    return {"class": name, "fields": {field: {"array": path + field} for field in arrays} | others}


def _module(kind: str, path: str, arrays: NamedArrays) -> dict[str, Any]:
    if kind == "Custom":
        return {"custom": path}
    if kind != "MLP":
        return _node(kind, ["weights"] if kind in ("Regional", "Linear") else [], f"{path}.")
    layers = range(sum(name.startswith(f"{path}.weights[") for name in arrays))
    lists = {field: {"items": [{"array": f"{path}.{field}[{n}]"} for n in layers]} for field in ("weights", "biases")}
    return _node(kind, ["from_context"], f"{path}.", linear=_module("Linear", f"{path}.linear", arrays), **lists)


def _context(kind: str, path: str, arrays: NamedArrays) -> NamedArrays:
    packed = arrays["context"]
    if kind == "Regional":
        terms, ceiling = len(arrays[f"{path}.weights"]), np.tile(arrays[f"{path}.ceiling"], (len(packed), 1))
        return {"terms": packed[:, :terms], "own_weights": packed[:, terms:], "ceiling": ceiling}
    return {"MLP": {"regions": packed}, "SiteLinear": {"weights": packed}}.get(kind, {})


OUTDATED_CAPITAL = (
    "This run's capital came from simulated seasons that did not keep the skew of its index, and may be too low. Its "
    "payouts stand, but train it again before you quote its premiums."
)


class _StoredCharge(Capital):
    charge: float = 0.0

    def exact_charge(self, capital: Any, recovery: Any) -> Any:
        return self.charge


class _AtStoredCharge(Settings):
    charge: float

    @property
    def problem(self) -> Problem:
        problem = super().problem
        return replace(problem, pricing=recast(problem.pricing, _StoredCharge, charge=self.charge))


def has_outdated_capital(version: int, metrics: dict[str, Any]) -> bool:
    return version == 2 and bool(metrics["train"].get("scenarios")) and metrics["train"]["mean_payout"] > 0


def with_stored_charge(settings: Settings, metrics: dict[str, Any]) -> Settings:
    """Give the run's settings for recomputing its premiums.

    Its simulated seasons cannot be drawn again, so their charge is taken as stored.
    """
    pricing, figures = settings.problem.pricing, metrics["train"]
    charge = pricing.exact_charge(figures["capital_rate"], figures.get("reinsurance_recovery", 0.0))
    return _AtStoredCharge(**settings.values(), charge=charge) if pricing.charges_capital else settings
