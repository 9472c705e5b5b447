"""What every method returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._data.weather import Weather
from .._runtime import ZoneArray, fetch
from .contracts import Contracts, Payouts
from .index import Index


@dataclass(frozen=True)
class Design:
    index: Index
    contracts: Contracts
    zone_of_site: np.ndarray  # the contract that each site holds
    details: dict[str, Any] = field(default_factory=dict)  # what the method found or chose, for metrics.json
    state: dict[str, np.ndarray] = field(default_factory=dict)  # where the training loop stopped
    score: Any = None  # its `Score` in sample, where the method has it at hand
    predicted: Any = None  # its predictions in sample, likewise
    seasons: Any = None  # their `Simulation`, until it is settled
    rival: "Design | None" = None  # the term sheet that a learned one is set beside

    def fetched(self, panel: Panel, problem: Any) -> "Design":
        """The learner leaves contracts and figures on the devices, in case another program takes them from there."""
        contracts, details, score = fetch((self.contracts, self.details, self.score))
        score.check(panel, problem.objective, lambda: contracts.payouts(self.index.predict(panel.weather)))
        details = {key: x.item() if isinstance(x, np.generic) else x for key, x in details.items()}
        return replace(self, contracts=contracts, details=details, score=score, seasons=None)

    def with_covers(self, covers: Any, panel: Panel) -> "Design":
        """Convert from a design on `panel.with_covers(covers)` to one on the dated weather itself."""
        if covers is None:
            return self
        details = self.details | {"covers": [cover.typical(panel) for cover in covers.kept]}
        return replace(self, index=replace(self.index, covers=covers), details=details)

    def on_features(self, panel: Panel) -> tuple["Design", Panel]:
        """The other way round, for what treats the covers as it does any feature."""
        return replace(self, index=replace(self.index, covers=None)), panel.with_covers(self.index.covers)

    def apply(self, weather: Weather, predicted: ZoneArray | None = None) -> tuple[ZoneArray, Payouts]:
        """Give the predicted losses, unless the caller has them already, and the payouts."""
        predicted = predicted or self.index.predict(weather)
        return predicted, self.contracts.payouts(predicted, self.zone_of_site[weather.site])
