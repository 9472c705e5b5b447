"""Which features move the index, and which way. It asks only for predictions, so it serves any predictor."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._data.weather import WeatherBlock
from .._model.index import Index
from .._model.index.index import at_sites, site_arrays
from .._model.index.preprocessing import normal_weather
from .._runtime.passes import Summed, over_zones

DRIVER_CELLS = 10_000  # a sample of this size shows them well enough
_CURVES = 6
_SHIFTS = np.linspace(-2.0, 2.0, 9)


def drivers(panel: Panel, index: Index, seed: int) -> dict[str, np.ndarray]:
    """Each feature's importance, and for the first few the mean prediction as the feature is set to each shift."""
    tables, rest = site_arrays(index)
    arguments = panel, panel.weather, *at_sites((tables, normal_weather(panel)), panel.site)
    order, size = np.random.default_rng(seed).permutation(len(panel.periods)), len(panel.feature_names)
    batch = max(size, _CURVES * len(_SHIFTS))  # one length for both calls, so that they share a compilation

    def tried(features: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        trials = np.resize(features, batch), np.resize(shifts, batch)
        return _trials(*arguments, rest=rest, order=order, trials=trials)[: len(features)]

    importance = np.sqrt(tried(np.arange(size), np.full(size, np.nan))[:, 1])
    shown = np.argsort(-importance, kind="stable")[:_CURVES]
    response = tried(np.repeat(shown, len(_SHIFTS)), np.tile(_SHIFTS, len(shown)))[:, 0].reshape(len(shown), -1)
    return {"importance": importance, "shown": shown, "shifts": _SHIFTS, "response": response}


@over_zones
def _trials(
    block: PanelBlock, weather: WeatherBlock, tables: Index, normal: Array, *, rest: Index, order: Array, trials: Any
) -> Summed:
    """For each feature and shift, the mean prediction and its mean squared change. A shift of NaN is a shuffle."""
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
