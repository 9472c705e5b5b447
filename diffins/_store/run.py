"""A finished run."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.errors import InputError, announce
from .._data.neighbours import with_lags
from .._data.panel import Panel
from .._data.table import Source, csv_text, read_features, read_own_csv
from .._evaluation import Results, drivers
from .._model.contracts import Contracts
from .._model.design import Design
from .._settings import Data, Settings
from . import codec
from .cells import Cells, held_out_cells
from .folder import MANIFEST, Contents, json_bytes
from .paying import payouts
from .workspace import claim

# These describe one file, so the training table's values say nothing about a later one.
_ABOUT_THE_FILE = ("encoding", "decimal", "day_first", "sheet")
_ZONES_TO_RECOGNISE = 100


def run_files(panel: Panel, settings: Settings, design: Design, results: Results) -> dict[str, bytes]:
    seen = panel.observed[..., None]
    seen_range = [
        panel.features.min(axis=(0, 1, 2), where=seen, initial=np.inf),
        panel.features.max(axis=(0, 1, 2), where=seen, initial=-np.inf),
    ]
    for_paying = {"feature_range": np.array(seen_range)}
    for_paying |= {} if panel.coordinates is None else {"coordinates": panel.coordinates}
    locations = pd.DataFrame({"location": panel.sites, "zone": np.array(panel.zones)[design.zone_of_site]})
    return ({"zones.csv": csv_text(locations).encode()} if settings.data.clusters else {}) | {
        "contracts.csv": csv_text(results.contracts).encode(),
        "held_out.csv": csv_text(results.held_out).encode(),
        "metrics.json": json_bytes(results.metrics),
        "config.yaml": codec.settings_bytes(settings),
        "labels.json": json_bytes(codec.panel_labels(panel) | {"predictor": codec.module_kind(design.index.module)}),
        "weights.npz": codec.arrays_bytes(codec.design_arrays(design) | for_paying),
        "state.npz": codec.arrays_bytes(design.state),
        "index.npz": codec.arrays_bytes({"predicted": results.predicted} | drivers(panel, design.index, settings.seed)),
        "panel.npz": codec.arrays_bytes(codec.panel_arrays(panel)),
    }


class Run:
    """Contracts, the index they pay on, and their figures. `diffins.train` and `diffins.load` return one."""

    def __init__(self, contents: Contents, predictor: Any = None) -> None:
        # Even a fresh run is read back from its files' bytes, so it pays just as it will once reloaded.
        self._contents, self._custom = contents, predictor

    def __repr__(self) -> str:
        return f"<diffins.Run of {self.metrics['zones']} zones, {self.folder or 'not saved'}>"

    @property
    def folder(self) -> Path | None:
        """Where the run is stored, if it is."""
        return self._contents.folder

    @property
    def contracts(self) -> pd.DataFrame:
        """One row for each zone, as in contracts.csv."""
        return read_own_csv(self._contents.read("contracts.csv"))

    @property
    def held_out(self) -> pd.DataFrame:
        """One row for each held-out zone and period, as in held_out.csv."""
        return read_own_csv(self._contents.read("held_out.csv"))

    @property
    def metrics(self) -> dict[str, Any]:
        """The totals, as in metrics.json."""
        return self._contents.json("metrics.json")

    def pay(self, table: Source, *, data: Data | dict | None = None, skip_unknown: bool = False) -> pd.DataFrame:
        """The predicted loss and payout rate for each row of `table`, which needs no outcomes.

        A row that lacks a feature gets NaN. A zone without a contract is an error, or with `skip_unknown` gets
        NaN too. `data` changes how the table is read, as where its id columns have other names.
        """
        changes = data.model_dump(exclude_unset=True) if isinstance(data, Data) else data or {}
        reading = self._settings.data.replace(**(dict.fromkeys(_ABOUT_THE_FILE) | changes))
        if reading.features != self._settings.data.features:
            raise InputError("data.features is fixed by the run. Rename the table's columns to match it.")
        design, notes = self._design, list[str]()
        names, neighbours = self._labels["feature_names"], self._settings.data.neighbours
        rows = read_features(table, reading, names[: len(names) // 2] if neighbours else names, notes)
        if neighbours:
            site = rows.zone.positions_in(self._labels["sites"])
            rows, present = with_lags(rows, site, self._weights["coordinates"], neighbours)
            if (partial := (present > 0) & (present < 1 - 1e-9)).any():
                notes.append(
                    f"{rows.origin.name}: some neighbours are absent for {rows.places(partial)}; the rest stand in."
                )
        result = payouts(rows, design, self._labels, self._weights["feature_range"], skip_unknown, notes)
        announce(notes)
        return result

    def save(self, out: str | os.PathLike, *, overwrite: bool = False) -> "Run":
        """Write the run folder, and return the run as stored there."""
        files = {name: self._contents.read(name) for name in self._contents.names}
        with claim(out, overwrite) as workspace:
            workspace.publish(files | {MANIFEST: self._contents.unchecked(MANIFEST)})
        return Run(Contents(workspace.folder), self._custom)

    @cached_property
    def _settings(self) -> Settings:
        return codec.read_settings(self._contents.read("config.yaml"))

    @cached_property
    def _labels(self) -> dict[str, Any]:
        return self._contents.json("labels.json")

    @cached_property
    def _weights(self) -> dict[str, np.ndarray]:
        return codec.read_arrays(self._contents.read("weights.npz"))

    @cached_property
    def _panel(self) -> Panel:
        return codec.stored_panel(self._labels, codec.read_arrays(self._contents.read("panel.npz")))

    @cached_property
    def _outcomes(self) -> Panel:
        """The panel without its features, which are most of its size."""
        arrays = codec.read_arrays(self._contents.read("panel.npz"), without="features")
        return codec.stored_panel(self._labels, arrays | {"features": np.zeros((*arrays["loss"].shape, 0))})

    @cached_property
    def _contracts(self) -> Contracts:
        return codec.read_contracts(self.contracts, self._settings.contract.pieces)

    @property
    def _predicted(self) -> np.ndarray:
        return codec.read_arrays(self._contents.read("index.npz"))["predicted"]

    @property
    def _training_cells(self) -> Cells:
        """From stored predictions, so that a run of a user's own predictor needs no code for it."""
        predicted = self._predicted
        return Cells(self._outcomes.weight, self._outcomes.loss, predicted, self._contracts.payout(predicted))

    @property
    def _held_out_cells(self) -> Cells | None:
        return held_out_cells(self._outcomes, self.held_out)

    @cached_property
    def _design(self) -> Design:
        design = self._design_with(self.contracts)
        if self._custom is not None:  # its code is not stored, so only its answers can show that it is the same
            panel, some = self._panel, slice(_ZONES_TO_RECOGNISE)
            stored, now = self._predicted[some], design.index.predict(panel.features[some], panel.site[some])
            if not np.allclose(now, stored, rtol=0, atol=1e-4 * np.abs(stored).max()):
                raise InputError(
                    "The predictor given does not repeat the run's predictions. Build it just as the one that was "
                    "trained, with the same activations."
                )
        return design

    def _design_with(self, contracts: pd.DataFrame) -> Design:
        return codec.read_design(self._labels["predictor"], self._weights, contracts, self._settings, self._custom)


def load(folder: str | os.PathLike, *, predictor: Any = None) -> Run:
    """Open a run folder. A run of your own Equinox module needs `predictor`, a module built the same way."""
    return Run(Contents(Path(folder).expanduser(), kind="run").verified(), predictor)
