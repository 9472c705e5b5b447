"""What an index is computed from."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Weather:
    """Any leading axes are rows, such as a panel's zones and units."""

    features: np.ndarray  # (..., periods, features)
    site: np.ndarray  # (...)
    season: np.ndarray  # (..., periods): which of the year's seasons each period is
    series: np.ndarray | None = None  # (..., periods, variables, steps), where the weather is dated
    days: np.ndarray | None = None  # (..., periods, steps): each step's length

    def in_periods(self, periods: np.ndarray) -> "Weather":
        chosen: Any = (*[slice(None)] * self.site.ndim, periods)
        return Weather(
            **{name: values if name == "site" else values[chosen] for name, values in self._arrays().items()}
        )

    def take(self, rows: slice | np.ndarray) -> "Weather":
        return Weather(**{name: values[rows] for name, values in self._arrays().items()})

    def as_rows(self) -> "Weather":
        """With one leading axis."""
        rows, axes = self.site.size, self.site.ndim
        return Weather(**{name: values.reshape(rows, *values.shape[axes:]) for name, values in self._arrays().items()})

    def look_up(self, table: np.ndarray) -> np.ndarray:
        """From a (sites, seasons, ...) table, the entries that broadcast against `features`."""
        return table[self.site[..., None], self.season if table.shape[1] > 1 else 0]

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if values is not None}
