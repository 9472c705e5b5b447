"""A run's files, and what they hold.

- weights.npz and labels.json: the index with all its preprocessing, and the names, roles, units, stations and seasons.
- state.npz: the optimiser's last state, and the training curves.
- index.npz: the in-sample predictions, each feature's effect on them, and the portfolio's payouts by season.
- panel.npz: a copy of the training data, which paying, validating, the report and the pool study read.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.errors import InputError
from .._common.tracker import NamedArrays
from .._data.panel import Panel, with_padding
from .._data.splits import sample_of, sample_of_one_size, taken
from .._evaluation import Results
from .._evaluation.drivers import DRIVER_CELLS, RESPONSE_CELLS, drivers, season_response
from .._job_settings import Settings
from .._model import Contracts, Design
from .._model.sheet.sheet import Sheet
from .._reading.dated.stations import stations_table
from .._reading.layout import Layout
from .._reading.table import csv_bytes, read_own_csv
from . import codec, earlier_formats
from .folder import Content, Contents, json_bytes
from .tables import PastSeasons, changes, sites_table


class Cells(NamedTuple):
    weight: np.ndarray  # (zones, units, periods), 0 where there is no figure
    loss: np.ndarray
    predicted: np.ndarray
    payout: np.ndarray


_ROWS_AT_A_TIME = 50_000
_ZONES_TO_RECOGNISE = 100  # enough to tell one network from another, however large the run


def run_files(panel: Panel, settings: Settings, design: Design, results: Results) -> dict[str, Content]:
    """All but panel.npz. Every host must call this, as it gathers the results."""
    index, periods, metrics = design.index, panel.period_count, results.metrics
    _, with_covers = design.on_features(panel)
    if not (index.measured or index.transform.reads_series):
        with_covers = replace(with_covers, series=None, days=None)
    sample = sample_of_one_size(with_covers, DRIVER_CELLS, settings.seed)
    effects = drivers(sample, replace(index, covers=None), settings.seed) if sample.feature_names else {}
    if index.transform.reads_series:
        effects |= season_response(sample_of(panel, RESPONSE_CELLS, settings.seed), index)
    outline, weights = codec.outline_and_arrays(index)
    weights["zone_of_site"] = design.zone_of_site
    if panel.coordinates is not None:
        weights["coordinates"] = panel.coordinates
    labels = codec.panel_labels(panel) | {"index": outline, "index_features": sample.feature_names}
    by_season = {name: x[:periods] if name.startswith("observed") else x for name, x in results.by_season.items()}

    tables = {} if results.back_test is None else {"back_test.csv": results.back_test}
    if settings.data.clusters:
        tables["zones.csv"] = pd.DataFrame({"location": panel.sites, "zone": np.take(panel.zones, design.zone_of_site)})
    if panel.layout and panel.layout.stations:
        tables["stations.csv"] = stations_table(panel.layout)
    if panel.measured is not None and "neighbours" in index.context:
        tables["sites.csv"] = sites_table(panel, index)
    if isinstance(index.covers, Sheet):
        past = PastSeasons(index.covers, panel)
        tables["history.csv"] = past.history()
        if settings.sheet is not None:
            metrics = metrics | {"odd_covers": past.odd_covers()}
            if design.rival or settings.sheet.is_of_a_run:
                tables["changes.csv"], metrics["changes"] = changes((design.rival or design).index.covers, past)
    return {name: csv_bytes(table) for name, table in tables.items()} | {
        "contracts.csv": _csv(_in_pieces(results.contracts)),
        "held_out.csv": _csv(results.held_out),
        "metrics.json": json_bytes(metrics),
        "config.yaml": settings.to_yaml().encode(),
        "labels.json": json_bytes(labels),
        "weights.npz": codec.npz(weights),
        "state.npz": codec.npz(design.state),
        "index.npz": codec.npz({"predicted": results.predicted.host[..., :periods]} | effects | by_season),
    }


def _in_pieces(table: pd.DataFrame) -> Iterable[pd.DataFrame]:
    return (table[first : first + _ROWS_AT_A_TIME] for first in range(0, len(table), _ROWS_AT_A_TIME))


def _csv(frames: Iterable[pd.DataFrame]) -> Content:
    return lambda file: file.writelines(csv_bytes(frame, header=number == 0) for number, frame in enumerate(frames))


class StoredRun:
    """Even a fresh run is read back from its files' bytes, so it pays just as it will once reloaded."""

    def __init__(self, contents: Contents, user_code: dict[str, Any] | None = None) -> None:
        """`user_code` holds the user's own `predictor` and `objective`, which the files do not."""
        self.contents, self.user_code = contents, user_code or {}
        self.format_version: int = contents.manifest["format_version"]

    @cached_property
    def settings(self) -> Settings:
        return codec.read_settings(self.contents, self.user_code)

    def table(self, name: str) -> pd.DataFrame:
        return read_own_csv(self.contents.read(name))

    @property
    def metrics(self) -> dict[str, Any]:
        return self.contents.json("metrics.json")

    @property
    def caveat(self) -> str | None:
        metrics = self.metrics
        return metrics["caveat"] if "caveat" in metrics else self.settings.caveat(self.outcomes)

    @property
    def has_outdated_capital(self) -> bool:
        return earlier_formats.has_outdated_capital(self.format_version, self.metrics)

    @cached_property
    def labels(self) -> dict[str, Any]:
        return self.contents.json("labels.json")

    @cached_property
    def layout(self) -> Layout | None:
        return codec.layout_of(self.labels)

    @cached_property
    def weights(self) -> NamedArrays:
        return self.contents.arrays("weights.npz")

    @cached_property
    def panel(self) -> Panel:
        return codec.stored_panel(self.labels, self.contents.arrays("panel.npz"))

    @cached_property
    def summaries(self) -> Panel:
        """The panel without any dated series."""
        return codec.stored_panel(self.labels, self.contents.arrays("panel.npz", without=("series",)))

    @cached_property
    def outcomes(self) -> Panel:
        """The panel without its features, which are most of its size."""
        arrays = self.contents.arrays("panel.npz", without=("features", "series"))
        blank = np.broadcast_to(0.0, (*arrays["loss"].shape, len(self.labels["feature_names"])))
        return codec.stored_panel(self.labels, arrays | {"features": blank})

    @cached_property
    def as_trained(self) -> Panel:
        """`outcomes` in the shape that training has compiled its programs for."""
        panel, layout = self.outcomes, self.layout
        fields = with_padding(panel.fields() | codec.panel_arrays(replace(panel, features=None)))  # type: ignore[arg-type]
        fields.pop("measured_coordinates", None)
        cells = fields["loss"].shape
        fields["features"] = np.broadcast_to(0.0, (*cells, len(panel.feature_names)))
        fields["series"] = layout and np.broadcast_to(0.0, (*cells, len(layout.variables), layout.calendar.steps))
        return Panel.of(fields, scenarios=self.settings.pricing.scenarios)

    @cached_property
    def contracts(self) -> Contracts:
        return codec.read_contracts(self.table("contracts.csv"), self.settings.contract.pieces)

    @property
    def predicted(self) -> np.ndarray:
        return self.contents.arrays("index.npz")["predicted"]

    @property
    def training_cells(self) -> Cells:
        """Give the cells from stored predictions, so that a run of a user's own predictor needs no code for it."""
        predicted = self.predicted
        weight = self.as_trained.weight[..., : predicted.shape[-1]]
        return Cells(weight, self.outcomes.loss.host, predicted, self.contracts.payout(predicted))

    @property
    def held_out_cells(self) -> Cells | None:
        """Rebuild the cells from the rows of held_out.csv."""
        panel, rows = self.as_trained, self.table("held_out.csv")
        if rows.empty:
            return None
        zone, slot = np.nonzero(panel.tally.has_rows)
        unit = pd.Index(panel.units).get_indexer(rows["unit"]) if panel.units else np.zeros(len(rows), int)
        site = pd.Index(panel.sites).get_indexer(rows.get("location", rows["zone"]))
        places = pd.MultiIndex.from_arrays([panel.site[zone, slot], panel.unit[zone, slot]])
        place = places.get_indexer(pd.MultiIndex.from_arrays([site, unit]))
        at = (zone[place], slot[place], pd.Index(panel.periods[: panel.period_count]).get_indexer(rows["period"]))
        cells = np.zeros((4, *panel.site.shape, panel.period_count))
        cells[:, *at] = panel.weight[at], rows["loss"], rows["predicted_loss"], rows["payout"]
        return Cells(*cells)

    @cached_property
    def design(self) -> Design:
        return self.design_with(self.contracts)

    def design_with(self, contracts: Contracts) -> Design:
        outline, arrays = self.labels.get("index"), self.weights
        predictor, seed = self.settings.problem.predictor, self.settings.seed
        if self.format_version == 1:
            outline, arrays = earlier_formats.migrated_index(self.labels["predictor"], arrays)
        index = codec.read_index(outline, arrays, lambda rest: predictor.rebuilt(rest, len(rest.level), seed))
        # Its code is not stored, so only its answers can show that it is the same.
        if self.settings.predictor.is_loadable:
            some = np.arange(min(len(self.panel.zones), _ZONES_TO_RECOGNISE))
            stored, now = self.predicted[some], index.predict(taken(self.panel, some).weather).host
            if not np.allclose(now, stored, rtol=0, atol=1e-4 * np.abs(stored).max()):
                raise InputError(
                    "The predictor given does not repeat the run's predictions. Build it just as the one that was "
                    "trained, with the same activations."
                )
        return Design(index, contracts, arrays["zone_of_site"])
