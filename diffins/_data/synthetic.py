"""The built-in examples, with monthly or daily weather. Nothing in them was observed."""

import numpy as np
import pandas as pd

from .. import covers
from .._settings import Data, Synthetic

SYNTHETIC_COLUMNS = Data(features=("rain_*", "heat_*"), exposure="hectares", coordinates=("lat", "lon"))
_STAGES = ("early", "mid", "late")
_WAVES = 48
_REACH = 2.5  # degrees over which weather stays correlated


def synthetic_portfolio(zones: int = 200, periods: int = 40, seed: int = 0) -> pd.DataFrame:
    """Make up a table of spatially correlated weather, and of losses that depend on it non-linearly.

    Drought harms most in the dry west, flood in the wet east, and heat above a threshold everywhere, the more so in a
    drought. Part of each loss has nothing to do with weather.

    Args:
        zones: How many. Memory grows in step with them.
        periods: How many each has.
        seed: Of the random numbers.

    Example:
        >>> len(diffins.synthetic_portfolio(zones=12, periods=30))
        360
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


SYNTHETIC_DAILY_COLUMNS = Data(
    features=("tmax", "tmin", "rain"),
    exposure="hectares",
    coordinates=("lat", "lon"),
    date=("date",),
    season=("04-01", "09-30"),
)
_LAST_YEAR, _DAYS = 2020, 183
_HEAT_ABOVE, _HEAT_WINDOW = 30.0, (91, 136)  # 1 July to 15 August
_RAIN_BELOW, _RAIN_WINDOW = 140.0, (30, 80)  # 1 May to 20 June
_DAILY_WAVES, _DAILY_REACH = 16, 2.0


def synthetic_daily(zones: int = 30, periods: int = 40, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make up a table of losses, and one of daily weather from April to September.

    Losses rise with degree days above 30 °C from 1 July to 15 August, and with rain below 140 mm from 1 May to 20 June.
    Part of each loss has nothing to do with weather.

    Args:
        zones: How many.
        periods: How many years each has.
        seed: Of the random numbers.

    Example:
        >>> [len(table) for table in diffins.synthetic_daily(zones=2, periods=10)]
        [20, 3660]
    """
    Synthetic(zones=zones, periods=periods)
    from scipy.signal import lfilter  # it takes half a second to import, which other runs need not wait

    random = np.random.default_rng(seed)
    places = random.uniform((37, -98), (43, -86), size=(zones, 2))

    def field(memory: float) -> np.ndarray:
        """Standard normal over (zones, periods, days), correlated in space, and from one day to the next."""
        phase = places @ random.normal(size=(2, _DAILY_WAVES)) / _DAILY_REACH
        waves = np.hstack([np.cos(phase), np.sin(phase)]) / np.sqrt(_DAILY_WAVES)
        shocks = random.normal(size=(2 * _DAILY_WAVES, periods, _DAYS))
        shocks[..., 1:] *= np.sqrt(1 - memory**2)
        regional = np.tensordot(waves, lfilter([1], [1, -memory], shocks), 1)
        return 0.95 * regional + 0.31 * random.normal(size=regional.shape)

    summer = np.sin(np.pi * (np.arange(_DAYS) + 30) / 270)
    wet = 0.3 * field(0.97) + 0.95 * field(0.3)
    tmax = 12 + 17 * summer - 0.4 * (places[:, :1, None] - 40) + 1.5 * field(0.98) + 3 * field(0.75) - 0.7 * wet
    weather = {
        "tmax": tmax,
        "tmin": tmax - 12 + 1.5 * wet + 2 * field(0.6),
        "rain": 14 * np.maximum(wet - 0.4, 0) ** 1.3,
    }
    weather = {name: values.round(1) for name, values in weather.items()}
    heat = covers.degree_days_above(weather["tmax"], _HEAT_ABOVE, *_HEAT_WINDOW)
    drought = covers.rain_deficit(weather["rain"], _RAIN_BELOW, *_RAIN_WINDOW)
    other = 0.04 * np.exp(0.6 * field(0.0)[..., 0] + 0.5 * random.normal(size=(zones, periods)))

    names = np.array([f"synthetic-{zone:0{len(str(zones))}}" for zone in range(1, zones + 1)], dtype=object)
    years = np.arange(periods) + max(_LAST_YEAR + 1 - periods, 1000)
    outcomes = {
        "zone": names[:, None],
        "period": years,
        "loss": 1 - np.exp(-0.003 * heat - 0.0015 * drought - other),
        "hectares": np.round(random.lognormal(7, 0.6, size=(zones, 1))),
        "lat": places[:, :1],
        "lon": places[:, 1:],
    }
    dates = np.array([f"{year}-04-01" for year in years], "datetime64[D]")[:, None] + np.arange(_DAYS)
    daily = {"zone": names[:, None, None], "date": dates.astype("datetime64[s]"), **weather}
    return (
        pd.DataFrame({name: np.broadcast_to(values, heat.shape).ravel() for name, values in outcomes.items()}),
        pd.DataFrame({name: np.broadcast_to(values, tmax.shape).ravel() for name, values in daily.items()}),
    )
