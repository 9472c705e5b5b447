"""The built-in example. Nothing in it was observed: the weather and the losses are both made up."""

import numpy as np
import pandas as pd

from .._settings import Data, Synthetic

SYNTHETIC_COLUMNS = Data(features=("rain_*", "heat_*"), exposure="hectares", coordinates=("lat", "lon"))
_STAGES = ("early", "mid", "late")
_WAVES = 48
_REACH = 2.5  # degrees over which weather stays correlated


def synthetic_portfolio(zones: int = 200, periods: int = 40, seed: int = 0) -> pd.DataFrame:
    """A synthetic table of spatially correlated weather, and losses that depend on it non-linearly.

    Drought harms most in the dry west, flood in the wet east, and heat above a threshold everywhere, the
    more so in a drought. Part of each loss has nothing to do with weather. Memory grows in step with `zones`.
    """
    Synthetic(zones=zones, periods=periods)
    random = np.random.default_rng(seed)
    places = random.uniform((-6, 10), (6, 26), size=(zones, 2))
    east = (places[:, 1:] - 10) / 16

    def field() -> np.ndarray:
        # Random plane waves sum to a Gaussian field without a zones × zones covariance.
        phase = places @ random.normal(size=(2, _WAVES)) / _REACH
        waves = np.hstack([np.cos(phase), np.sin(phase)]) / np.sqrt(_WAVES)
        regional = waves @ random.normal(size=(2 * _WAVES, periods))
        return 0.3 * random.normal(size=periods) + 0.9 * regional + 0.3 * random.normal(size=(zones, periods))

    wet = {stage: field() for stage in _STAGES}
    hot = {stage: 0.87 * field() - 0.5 * wet[stage] for stage in _STAGES}
    drought = np.maximum(-(0.3 * wet["early"] + 0.9 * wet["mid"] + 0.3 * wet["late"]) - 0.2, 0)
    flood = np.maximum(wet["early"] - 0.8, 0)
    heat = np.maximum(hot["mid"] - 0.5, 0)
    other = 0.04 * np.exp(0.6 * field() + 0.5 * random.normal(size=(zones, periods)))
    damage = (0.28 - 0.18 * east) * drought + 0.35 * east * flood + 0.1 * heat * (1 + drought) + other

    width = len(str(zones))
    columns = {
        "zone": np.array([f"synthetic-{zone:0{width}}" for zone in range(1, zones + 1)], dtype=object)[:, None],
        "period": np.arange(1, periods + 1),
        "loss": 1 - np.exp(-damage),
        "hectares": np.round(random.lognormal(7, 0.6, size=(zones, 1))),
        **{f"rain_{stage}": (70 + 80 * east) * np.exp(0.3 * wet[stage]) for stage in _STAGES},
        **{f"heat_{stage}": 29 - 3 * east + 1.5 * hot[stage] for stage in _STAGES},
        "lat": places[:, :1],
        "lon": places[:, 1:],
    }
    return pd.DataFrame({name: np.broadcast_to(v, (zones, periods)).ravel() for name, v in columns.items()})
