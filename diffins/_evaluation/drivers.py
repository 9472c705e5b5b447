"""What moves the index: its features, and heat and water in each part of the season. It asks only for predictions."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio
from .._data.dated.series import Derivation
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._data.weather import Weather, WeatherBlock
from .._model import Index
from .._model.index.preprocessing import normal_of_units
from .._runtime import ByCell, Common, Summed, ZoneArray, fetch, over_zones, program

DRIVER_CELLS = 10_000  # a sample of this size shows them well enough
_CURVES = 6
_SHIFTS = np.linspace(-2.0, 2.0, 9)


def drivers(panel: Panel, index: Index, seed: int) -> dict[str, np.ndarray]:
    """Each feature's importance, and for the first few the mean prediction as the feature is set to each shift."""
    *by_zone, rest = index.arguments(panel.weather)
    order = np.random.default_rng(seed).permutation(panel.period_count)
    order = np.append(order, np.arange(panel.period_count, len(panel.periods)))
    importance, shown, response = fetch(_drivers(panel, *by_zone, rest=rest, order=order))
    return {"importance": importance, "shown": shown, "shifts": _SHIFTS, "response": response}


@program
def _drivers(panel: DevicePanel, weather: WeatherBlock, tables: Index, *, rest: Index, order: Array) -> Common:
    normal, size = normal_of_units(panel, weather), weather.all_features.shape[-1]
    curves = min(size, _CURVES)
    batch = max(size, curves * len(_SHIFTS))  # the two rounds have one length, so that they are compiled once

    def tried(trials: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        found = _trials(panel, weather, tables, normal, rest=rest, order=order, trials=trials)
        shown = jnp.argsort(-found[:size, 1], stable=True)[:curves]
        return (jnp.resize(jnp.repeat(shown, len(_SHIFTS)), (batch,)), jnp.resize(_SHIFTS, (batch,))), (found, shown)

    shuffles = jnp.arange(batch) % size, jnp.full(batch, jnp.nan, jnp.float32)
    found, shown = jax.lax.scan(tried, shuffles, length=2)[1]
    return Common((jnp.sqrt(found[0, :size, 1]), shown[0], found[1, : curves * len(_SHIFTS), 0].reshape(curves, -1)))


@over_zones
def _trials(
    block: PanelBlock, weather: WeatherBlock, tables: Index, normal: Array, *, rest: Index, order: Array, trials: Any
) -> Summed:
    """Give, for each feature and shift, the mean prediction and its mean squared change.

    A shift of NaN is a shuffle.
    """
    index, chance, normal = eqx.combine(tables, rest), block.weight[..., None], weather.look_up(normal)
    anomaly = jnp.where(chance > 0, weather.features - normal, 0.0)
    spread = jnp.sqrt(ratio(jnp.sum(chance * anomaly**2, axis=2, keepdims=True), chance.sum(axis=2, keepdims=True)))
    usual = index.of_block(weather)

    def of_trial(trial: tuple[Array, Array]) -> Array:
        feature, shift = trial
        changed = normal + jnp.where(jnp.isnan(shift), anomaly[:, :, order], shift * spread)
        features = jnp.where(jnp.arange(anomaly.shape[-1]) == feature, changed, weather.features)
        predicted = index.of_block(weather._replace(all_features=features))
        return jnp.array([block.share @ block.mean(values) for values in (predicted, (predicted - usual) ** 2)])

    return Summed(jax.lax.map(of_trial, trials))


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
