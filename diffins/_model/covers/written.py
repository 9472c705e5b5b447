"""Covers as a contract states them: whole steps and round thresholds, for each site."""

from typing import Any

import equinox as eqx
import numpy as np

from ... import covers
from ..._data.layout import Layout
from ..._data.weather import Weather

_CELLS_AT_A_TIME = 5_000
_EXACT: dict[tuple[str, int], Any] = {
    ("daily", 1): covers.degree_days_above,
    ("daily", -1): covers.degree_days_below,
    ("mean", 1): covers.excess,
    ("mean", -1): covers.shortfall,
    ("total", 1): lambda rain, threshold, first, last, days: covers.rain_excess(rain, threshold, first, last),
    ("total", -1): lambda rain, threshold, first, last, days: covers.rain_deficit(rain, threshold, first, last),
    ("count", 1): lambda run, length, *window: covers.degree_days_above(1.0 * (run > length[..., None]), 0, *window),
}


class Cover(eqx.Module):
    name: str
    variable: int
    sign: int
    form: str
    first: np.ndarray  # (sites,): steps, both included
    last: np.ndarray
    threshold: np.ndarray

    @property
    def direction(self) -> str:
        return "above" if self.sign > 0 else "below"

    def __call__(self, weather: Weather) -> np.ndarray:
        assert weather.series is not None
        terms = (values[weather.site][..., None] for values in (self.threshold, self.first, self.last))
        return _EXACT[self.form, self.sign](weather.series[..., self.variable, :], *terms, weather.days)

    def typical(self, layout: Layout) -> dict[str, Any]:
        """The terms at a middling site, and how far the window's start varies between sites."""
        first, last, threshold = (np.sort(x)[len(x) // 2].item() for x in (self.first, self.last, self.threshold))
        calendar = layout.calendar
        return {
            "name": self.name,
            "variable": layout.variables[self.variable],
            "direction": self.direction,
            "threshold": threshold,
            "from": calendar.month_day(first),
            "to": calendar.month_day(last, end=True),
            "earliest": calendar.month_day(int(self.first.min())),
            "latest": calendar.month_day(int(self.last.max()), end=True),
        }


class Covers(eqx.Module):
    """What an index adds to dated weather's summaries, or uses in their place."""

    kept: list[Cover]
    slots: int  # features beyond the covers kept are 0, so that every fold has one shape
    with_summaries: bool

    def feature_names(self, summaries: list[str]) -> list[str]:
        names = [f"cover {number + 1}: {cover.name}" for number, cover in enumerate(self.kept)]
        names += [f"cover {number + 1}: unused" for number in range(len(self.kept), self.slots)]
        return [*summaries, *names] if self.with_summaries else names

    def features(self, weather: Weather) -> np.ndarray:
        rows = weather.as_rows()
        values = np.zeros((*rows.season.shape, self.slots))
        size = max(_CELLS_AT_A_TIME // rows.season.shape[1], 1)
        for start in range(0, len(values), size):
            for number, cover in enumerate(self.kept):
                values[start : start + size, :, number] = cover(rows.take(slice(start, start + size)))
        values = values.reshape(*weather.season.shape, self.slots)
        return np.concatenate([weather.features, values], axis=-1) if self.with_summaries else values
