"""How the whole index responds to heat and to water in each part of the season."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array
from .._data.dated.series import Derivation
from .._data.panel import Panel
from .._data.weather import Weather, WeatherBlock
from .._model.index import Index
from .._runtime.arrays import ZoneArray
from .._runtime.marks import ByCell
from .._runtime.programs import over_zones

RESPONSE_CELLS = 1500
# What is added to both temperatures, what the rain is multiplied by, and the mm a day that are added to it.
CHANGES = {"3 °C hotter": (3, 1, 0), "3 °C cooler": (-3, 1, 0), "no rain": (0, 0, 0), "3 mm more a day": (0, 1, 3)}
_PARTS = 9


def season_response(panel: Panel, index: Index) -> dict[str, np.ndarray]:
    """The mean rise in the predicted loss when one part of each recorded season is changed. The soil follows."""
    layout = panel.layout
    assert layout is not None and panel.series and panel.days is not None and panel.coordinates is not None
    zone, unit, period = np.nonzero(panel.weight)
    site, recorded = panel.site[zone, unit], panel.series.host[zone, unit, period]
    measured = ZoneArray(recorded[:, None, None, : len(layout.measured)])
    weather = Weather.of_rows(panel.features.host[zone, unit, period], site, 0 * site)
    weather = weather.with_series(recorded, panel.times[period], layout, panel.sites)
    weather = replace(weather, days=panel.days[period, None, None])
    rows, derivation = (weather, measured, panel.coordinates[site, 0]), Derivation.of(layout)

    def mean_prediction(steps: np.ndarray, change: tuple[float, ...] = (0, 1, 0)) -> float:
        inside = np.isin(np.arange(layout.calendar.steps), steps)
        series, features = _changed(*rows, inside=inside, change=1.0 * np.array(change), derivation=derivation)
        return float(index.predict(replace(weather, features=features, series=series), exact=False).host.mean())

    parts = np.array_split(np.arange(layout.calendar.steps), min(_PARTS, layout.calendar.steps))
    changed = np.array([[mean_prediction(steps, change) for steps in parts] for change in CHANGES.values()])
    return {
        "season_response": changed - mean_prediction(parts[0]),
        "season_parts": np.array([steps[0] for steps in parts]),
    }


@over_zones
def _changed(
    weather: WeatherBlock, measured: Array, latitude: Array, *, inside: Array, change: Array, derivation: Derivation
) -> ByCell:
    series, days = list(jnp.moveaxis(measured, -2, 0)), weather.days
    assert derivation.temperatures and derivation.rain is not None
    for row in derivation.temperatures:
        series[row] += change[0] * inside * (days > 0)
    rain = series[derivation.rain]
    series[derivation.rain] = jnp.where(inside, change[1] * rain + change[2] * days, rain)
    return ByCell(derivation.completed(series, days, latitude[:, None, None], weather.bounds))
