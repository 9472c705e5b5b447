"""An earlier run's index, as the start of a new run's."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import equinox as eqx
import jax
import numpy as np
from scipy.spatial import KDTree

from ..._common.errors import InputError, count, listing
from ..._data.panel import Panel
from ..._reading.neighbours import on_sphere
from ..index import Index
from ..index.index import site_arrays


@dataclass(frozen=True, eq=False)
class EarlierRun:
    folder: Path | None
    index: Index
    sites: dict[str, int]  # each one's row in the index's tables
    periods: frozenset[str]  # whose outcomes it was trained on

    @classmethod
    def of(cls, folder: Path | None, index: Index, panel: Panel) -> Self:
        periods = np.array(panel.periods)[panel.tally.has_outcomes > 0]
        return cls(folder, index, {name: row for row, name in enumerate(panel.sites)}, frozenset(periods.tolist()))

    def new_sites(self, sites: list[str]) -> list[str]:
        return [name for name in sites if name not in self.sites]

    def index_for(self, panel: Panel) -> Index:
        """With its tables in the order of the panel's sites. A new site takes the row of the nearest."""
        rows = np.array([self.sites.get(name, -1) for name in panel.sites])
        if (is_new := rows < 0).any():
            if panel.coordinates is None or self.index.coordinates is None:
                raise InputError(
                    f"predictor.from_run lacks the zones {listing(self.new_sites(panel.sites))}. Give both runs "
                    "data.coordinates, so that each can start as its nearest, or leave these zones out."
                )
            rows[is_new] = KDTree(on_sphere(self.index.coordinates)).query(on_sphere(panel.coordinates[is_new]))[1]
        if (rows != np.arange(len(rows))).any() and self._reads_zone_numbers(panel):
            raise InputError(
                "The predictor of predictor.from_run reads Observation.zone, and this run's zones have other numbers. "
                "Give it the same zones."
            )
        tables, rest = site_arrays(self.index)
        index = eqx.combine(jax.tree.map(lambda table: table[rows], tables), rest)
        return index if panel.coordinates is None else replace(index, coordinates=panel.coordinates)

    def _reads_zone_numbers(self, panel: Panel) -> bool:
        index, seen = self.index, self.index.blank_observation(panel.weather)
        outputs = jax.vmap(lambda zone: index.module(seen._replace(zone=zone)))(np.arange(len(self.sites)))
        return bool(np.ptp(outputs) > 1e-5)

    def caveat(self, panel: Panel, scored: np.ndarray) -> str | None:
        """Whatever the zones, since those of one period share their weather."""
        seen = [name for name in np.array(panel.periods)[scored].tolist() if name in self.periods]
        if not seen:
            return None
        return (
            f"These figures are not held out: the run that this one starts from was trained on "
            f"{count(len(seen), 'period')} of those scored, such as {listing(seen)}. Name only periods that it did not "
            "see in evaluate.test."
        )
