"""What every method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.weather import Weather
from .contracts import Contracts
from .index import Index


@dataclass(frozen=True)
class Design:
    index: Index
    contracts: Contracts
    zone_of_site: np.ndarray  # the contract that each site holds
    details: dict[str, Any] = field(default_factory=dict)  # what the method found or chose, for metrics.json
    state: dict[str, np.ndarray] = field(default_factory=dict)  # where the training loop stopped

    def apply(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        """Predicted losses and payouts."""
        predicted = self.index.predict(weather)
        held = self.contracts.take(self.zone_of_site[weather.site.ravel()])
        return predicted, held.payout(predicted.reshape(weather.site.size, -1)).reshape(predicted.shape)
