"""The rows of a panel that covers are learned on, and the regression that judges them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from ..._data.weather import Weather
from ..._settings import PredictorSettings
from ..index.preprocessing import fitting_weight, standardised
from .perils import Peril


@dataclass(frozen=True)
class Sample:
    panel: Panel
    weather: Weather  # as rows
    weight: np.ndarray  # (rows, periods), summing to 1
    target: np.ndarray  # the standardised loss

    # Neighbours share their weather, so more cells than this add time and hardly any evidence.
    cells: ClassVar[int] = 12_000

    @classmethod
    def of(cls, panel: Panel) -> "Sample":
        """As many zones in every fold, so that all share a compilation."""
        count = max(cls.cells // panel.loss[0].size, 1)
        if count < len(panel.zones):
            shuffled = np.random.default_rng(0).permutation(len(panel.zones))
            chosen = np.sort(shuffled[np.argsort(~panel.known[shuffled], kind="stable")][:count])
            panel = panel.map_zones(lambda values: values[chosen], [panel.zones[zone] for zone in chosen])
        index = standardised(panel, PredictorSettings())
        target = ratio(panel.loss - index.level[panel.site, None], index.gain[panel.site, None])
        periods = len(panel.periods)
        weight = fitting_weight(panel).reshape(-1, periods)
        return cls(panel, panel.weather.as_rows(), weight, target.reshape(-1, periods))

    @cached_property
    def days(self) -> np.ndarray:
        """Each step's mean length. The search and the gradients need no more."""
        assert self.weather.days is not None
        return self.weather.days[0].mean(axis=0)

    @cached_property
    def row_chance(self) -> np.ndarray:
        return ratio(self.weight, self.weight.sum(axis=1, keepdims=True))

    def harm(self, peril: Peril) -> np.ndarray:
        return harm(self.weather, peril, self.row_chance)


def per_day(weather: Weather, peril: Peril) -> np.ndarray:
    """(..., periods, steps): the peril's variable, as a daily rate where it is a total."""
    assert weather.series is not None and weather.days is not None
    values = weather.series[..., peril.variable, :].astype(np.float32)
    if (absent := weather.days == 0).any():  # a leap day that a year lacks looks like the day before
        values = np.where(absent, np.roll(values, 1, axis=-1), values)
    return values / np.maximum(weather.days, 1, dtype=np.float32) if peril.form == "total" else values


def harm(weather: Weather, peril: Peril, chance: np.ndarray) -> np.ndarray:
    """Signed so that more is worse. For a threshold on the whole window, it is the departure from the row's normal."""
    values = peril.sign * per_day(weather, peril)
    return values - (chance[..., None, :].astype(np.float32) @ values) if peril.over_window else values
