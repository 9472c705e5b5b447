"""Which features move the index, and which way. It asks only for predictions, so it serves any predictor."""

from dataclasses import replace

import numpy as np

from .._common.arithmetic import ratio
from .._data.panel import Panel
from .._model.index import Index
from .._model.index.preprocessing import seasonal_mean

_CELLS, _CURVES = 10_000, 6
_SHIFTS = np.linspace(-2.0, 2.0, 9)


def drivers(panel: Panel, index: Index, seed: int) -> dict[str, np.ndarray]:
    """Each feature's importance, and for the first few the mean prediction as the feature is set to each shift."""
    panel = panel.sample_zones(_CELLS, seed)
    weather, chance = panel.weather, panel.weight[..., None]
    normal = np.broadcast_to(weather.look_up(seasonal_mean(panel, panel.features)), panel.features.shape)
    anomaly = (panel.features - normal) * (chance > 0)
    spread = np.sqrt(ratio(np.sum(chance * anomaly**2, axis=2, keepdims=True), chance.sum(axis=2, keepdims=True)))
    usual, order = (
        index.predict(panel.weather),
        np.random.default_rng(seed).permutation(len(panel.periods)),
    )

    def predicted(feature: int, departures: np.ndarray) -> np.ndarray:
        features = panel.features.copy()
        features[..., feature] = normal[..., feature] + departures
        return index.predict(replace(weather, features=features))

    def mean(values: np.ndarray) -> float:
        return float(panel.exposure_share @ panel.zone_mean(values))

    changes = (predicted(n, anomaly[:, :, order, n]) - usual for n in range(len(panel.feature_names)))
    importance = np.sqrt([mean(change**2) for change in changes])
    shown = np.argsort(-importance, kind="stable")[:_CURVES]
    response = [[mean(predicted(n, shift * spread[..., n])) for shift in _SHIFTS] for n in shown]
    return {"importance": importance, "shown": shown, "shifts": _SHIFTS, "response": np.array(response)}
