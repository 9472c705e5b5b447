"""What every method returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .contracts import Contracts
from .index import Index


@dataclass(frozen=True)
class Design:
    index: Index
    contracts: Contracts
    zone_of_site: np.ndarray  # the contract that each site holds
    details: dict[str, Any] = field(default_factory=dict)  # what the method found or chose, for metrics.json
    state: dict[str, np.ndarray] = field(default_factory=dict)  # where the training loop stopped

    def apply(self, features: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predicted losses and payouts for (..., periods, features) weather at (...) sites."""
        predicted = self.index.predict(features, site)
        held = self.contracts.take(self.zone_of_site[site.ravel()])
        return predicted, held.payout(predicted.reshape(site.size, -1)).reshape(predicted.shape)
