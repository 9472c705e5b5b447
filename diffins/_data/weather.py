"""What an index is computed from."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Weather:
    """Any leading axes are rows, such as a panel's zones and units."""

    features: np.ndarray  # (..., periods, features)
    site: np.ndarray  # (...)
    season: np.ndarray  # (..., periods): which of the year's seasons each period is

    def in_periods(self, periods: np.ndarray) -> "Weather":
        return replace(self, features=self.features[..., periods, :], season=self.season[..., periods])

    def take(self, rows: slice | np.ndarray) -> "Weather":
        return replace(self, features=self.features[rows], site=self.site[rows], season=self.season[rows])

    def as_rows(self) -> "Weather":
        """With one leading axis."""
        features = self.features.reshape(self.site.size, *self.features.shape[-2:])
        return replace(self, features=features, site=self.site.ravel(), season=self.season.reshape(self.site.size, -1))

    def look_up(self, table: np.ndarray) -> np.ndarray:
        """From a (sites, seasons, ...) table, the entries that broadcast against `features`."""
        return table[self.site[..., None], self.season if table.shape[1] > 1 else 0]
