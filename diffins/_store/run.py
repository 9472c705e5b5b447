"""A run's files, and what they hold."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common.errors import InputError
from .._data.dated.stations import weight_at
from .._data.panel import Panel
from .._data.table import csv_text, read_own_csv
from .._evaluation import Results, drivers
from .._methods.settings import Settings
from .._model.contracts import Contracts
from .._model.design import Design
from .._runtime.tracker import Arrays
from . import codec, format_1
from .cells import Cells, held_out_cells
from .folder import Contents, json_bytes
from .index_codec import outline_and_arrays, read_index

_ZONES_TO_RECOGNISE = 100  # enough to tell one network from another, however large the run


def run_files(panel: Panel, settings: Settings, design: Design, results: Results) -> dict[str, bytes]:
    outline, weights = outline_and_arrays(design.index)
    weights |= {"zone_of_site": design.zone_of_site}
    weights |= {} if panel.coordinates is None else {"coordinates": panel.coordinates}
    locations = pd.DataFrame({"location": panel.sites, "zone": np.array(panel.zones)[design.zone_of_site]})
    files = {"zones.csv": csv_text(locations).encode()} if settings.data.clusters else {}
    if panel.layout and panel.layout.stations:
        pairs = [(zone, *pair) for zone, own in panel.layout.stations.items() for pair in own.items()]
        stations = pd.DataFrame(pairs, columns=["zone", "station", "km"])
        weight = stations["km"].map(weight_at)
        stations["weight"] = weight / weight.groupby(stations["zone"]).transform("sum")
        files["stations.csv"] = csv_text(stations).encode()
    plain, with_covers = design.on_features(panel)
    effects = drivers(
        replace(with_covers, series=with_covers.series if plain.index.measured else None), plain.index, settings.seed
    )
    return files | {
        "contracts.csv": csv_text(results.contracts).encode(),
        "held_out.csv": csv_text(results.held_out).encode(),
        "metrics.json": json_bytes(results.metrics),
        "config.yaml": settings.to_yaml().encode(),
        "labels.json": json_bytes(
            codec.panel_labels(panel) | {"index": outline, "index_features": with_covers.feature_names}
        ),
        "weights.npz": codec.arrays_bytes(weights),
        "state.npz": codec.arrays_bytes(design.state),
        "index.npz": codec.arrays_bytes({"predicted": results.predicted} | effects),
        "panel.npz": codec.arrays_bytes(codec.panel_arrays(panel)),
    }


class StoredRun:
    """Even a fresh run is read back from its files' bytes, so it pays just as it will once reloaded."""

    def __init__(self, contents: Contents, user_code: dict[str, Any] | None = None) -> None:
        """`user_code` holds the user's own `predictor` and `objective`, which the files do not."""
        self.contents, self.user_code = contents, user_code or {}

    @cached_property
    def settings(self) -> Settings:
        return codec.read_settings(self.contents, self.user_code)

    def table(self, name: str) -> pd.DataFrame:
        return read_own_csv(self.contents.read(name))

    @property
    def metrics(self) -> dict[str, Any]:
        return self.contents.json("metrics.json")

    @cached_property
    def labels(self) -> dict[str, Any]:
        return self.contents.json("labels.json")

    @cached_property
    def weights(self) -> Arrays:
        return codec.read_arrays(self.contents.read("weights.npz"))

    @cached_property
    def panel(self) -> Panel:
        return codec.stored_panel(self.labels, codec.read_arrays(self.contents.read("panel.npz")))

    @cached_property
    def summaries(self) -> Panel:
        """The panel without any dated series."""
        return codec.stored_panel(self.labels, codec.read_arrays(self.contents.read("panel.npz"), without=("series",)))

    @cached_property
    def outcomes(self) -> Panel:
        """The panel without its features, which are most of its size."""
        arrays = codec.read_arrays(self.contents.read("panel.npz"), without=("features", "series"))
        return codec.stored_panel(self.labels, arrays | {"features": np.zeros((*arrays["loss"].shape, 0))})

    @cached_property
    def contracts(self) -> Contracts:
        return codec.read_contracts(self.table("contracts.csv"), self.settings.contract.pieces)

    @property
    def predicted(self) -> np.ndarray:
        return codec.read_arrays(self.contents.read("index.npz"))["predicted"]

    @property
    def training_cells(self) -> Cells:
        """From stored predictions, so that a run of a user's own predictor needs no code for it."""
        predicted = self.predicted
        return Cells(self.outcomes.weight, self.outcomes.loss, predicted, self.contracts.payout(predicted))

    @property
    def held_out_cells(self) -> Cells | None:
        return held_out_cells(self.outcomes, self.table("held_out.csv"))

    @cached_property
    def design(self) -> Design:
        return self.design_with(self.contracts)

    def design_with(self, contracts: Contracts) -> Design:
        outline, arrays, predictor = self.labels.get("index"), self.weights, self.settings.predictor
        if self.contents.manifest["format_version"] == 1:
            outline, arrays = format_1.migrated_index(self.labels["predictor"], arrays)
        index = read_index(outline, arrays, lambda rest: predictor.rebuilt(rest, self.settings.seed))
        if predictor.is_loadable:  # its code is not stored, so only its answers can show that it is the same
            panel, some = self.panel, slice(_ZONES_TO_RECOGNISE)
            stored, now = self.predicted[some], index.predict(panel.weather.take(some))
            if not np.allclose(now, stored, rtol=0, atol=1e-4 * np.abs(stored).max()):
                raise InputError(
                    "The predictor given does not repeat the run's predictions. Build it just as the one that was "
                    "trained, with the same activations."
                )
        return Design(index, contracts, arrays["zone_of_site"])
