"""How the whole index responds to heat and to water in each part of the season."""

import numpy as np

from .._data.dated.seasons import derive_and_summarise
from .._data.panel import Panel
from .._data.weather import Weather
from .._model.index import Index

RESPONSE_CELLS = 1500
# What is added to both temperatures, what the rain is multiplied by, and the mm a day that are added to it.
CHANGES = {"3 °C hotter": (3, 1, 0), "3 °C cooler": (-3, 1, 0), "no rain": (0, 0, 0), "3 mm more a day": (0, 1, 3)}
_PARTS = 9


def season_response(panel: Panel, index: Index) -> dict[str, np.ndarray]:
    """The mean rise in the predicted loss when one part of each recorded season is changed. The soil follows."""
    layout = panel.layout
    assert layout is not None and panel.series and panel.days is not None and panel.coordinates is not None
    zone, unit, period = np.nonzero(panel.weight)
    site, days, recorded = panel.site[zone, unit], panel.days[period], panel.series.host[zone, unit, period]
    tmax, tmin, rain = layout.weather_rows

    def mean_prediction(steps: np.ndarray, warming: float = 0, times: float = 1, more: float = 0) -> float:
        series, lengths = recorded.copy(), days[:, steps]
        for temperature in (tmax, tmin):
            series[:, temperature, steps] += warming * (lengths > 0)
        series[:, rain, steps] = times * series[:, rain, steps] + more * lengths
        features = derive_and_summarise(series, days, panel.coordinates[site, 0], layout)  # type: ignore[index]
        return float(index.predict(Weather.of_rows(features, site, 0 * site, series, days)).host.mean())

    parts = np.array_split(np.arange(layout.calendar.steps), min(_PARTS, layout.calendar.steps))
    changed = np.array([[mean_prediction(steps, *change) for steps in parts] for change in CHANGES.values()])
    return {
        "season_response": changed - mean_prediction(parts[0]),
        "season_parts": np.array([steps[0] for steps in parts]),
    }
