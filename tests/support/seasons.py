"""Places with two crops a year on dates of their own, daily stations and an 8-day index."""

from functools import cache

import numpy as np
import pandas as pd
from helpers import by_station

import diffins

DATA = {
    "period": ["year", "season"],
    "date": "date",
    "season": ["sowing", "harvest"],
    "features": ["tmax", "tmin", "rain", "ndvi"],
    "coordinates": ["lat", "lon"],
}


@cache
def two_crops():
    """The outcomes, the weather by zone through whole years, and the crop calendar."""
    (kharif, summer), (rabi, winter) = (diffins.synthetic_daily(zones=6, periods=30, seed=seed) for seed in (0, 1))
    winter = winter.assign(date=winter.date - pd.Timedelta(days=183)).query("date.dt.month != 9")
    weather = pd.concat([summer, winter]).sort_values(["zone", "date"], ignore_index=True)
    rabi = rabi.assign(lat=kharif.lat, lon=kharif.lon)
    outcomes = pd.concat([kharif.assign(season="Kharif"), rabi.assign(season="Rabi")]).rename(
        columns={"period": "year"}
    )
    zones = kharif.zone.unique()
    rows = [(zone, "kharif", f"04-{5 + 4 * n:02}", f"09-{25 - 3 * n:02}") for n, zone in enumerate(zones)]
    rows += [(zone, "rabi", f"10-{5 + 4 * n:02}", f"03-{28 - 5 * n:02}") for n, zone in enumerate(zones)]
    return outcomes, weather, pd.DataFrame(rows, columns=["zone", "season", "sowing", "harvest"])


@cache
def mixed_weather():
    """Daily stations and composites by zone, with the settings that read them."""
    outcomes, weather, calendar = two_crops()
    stations, data = by_station(outcomes, weather)
    ndvi = weather[weather.date.dt.day_of_year % 8 == 1][["zone", "date"]]
    ndvi["ndvi"] = np.random.default_rng(0).normal(0.5, 0.05, len(ndvi)).round(3)
    return [stations, ndvi], DATA | data | {"calendar": calendar, "nearest_stations": 2}


def between(rows, season, year):
    """Those in a window such as {"from": "11-03", "to": "02-10"} of a `season` that ends in `year`."""

    def dates(window):
        is_earlier = [season["from"] > season["to"] and window[end] >= season["from"] for end in ("from", "to")]
        return [f"{year - early}-{window[end]}" for early, end in zip(is_earlier, ("from", "to"), strict=True)]

    days = rows.date.dt.strftime("%Y-%m-%d")
    return lambda window: rows[days.between(*dates(window))]
