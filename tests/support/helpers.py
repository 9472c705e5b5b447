"""Tables and slow, plain reference calculations that share no code with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

import diffins

SUPPORT = Path(__file__).parent
TESTS, ROOT = SUPPORT.parent, SUPPORT.parent.parent
COLUMNS = {"features": ["rain_*", "heat_*"], "exposure": "hectares"}
OVERRIDES = ["data.features=[rain_*,heat_*]", "data.exposure=hectares"]
DAILY = {
    "date": "date",
    "season": ["04-01", "09-30"],
    "features": ["tmax", "tmin", "rain"],
    "coordinates": ["lat", "lon"],
}
NO_FOLDS = {"folds": 0}
FREE = {"predictor": "given", "contract": {"pooling": 0}, "evaluate": NO_FOLDS}
OBSERVED = {"scenarios": 0, "cross_fit": False}  # the prices that `slow_score` works out
EQUAL = {"allocation": "equal"}


def small_table(seed=0):
    return diffins.synthetic_portfolio(zones=12, periods=30, seed=seed)


def daily_tables(seed=0):
    return diffins.synthetic_daily(zones=12, periods=60, seed=seed)


def by_station(outcomes, weather):
    """The weather as that of a station near each zone, and the settings that read it so."""
    stations = outcomes.groupby("zone")[["lat", "lon"]].first().add(0.2).rename(index=lambda zone: f"0{zone[-2:]}")
    weather = weather.assign(zone="0" + weather.zone.str[-2:]).rename(columns={"zone": "station"})
    return weather, {
        "stations": stations.rename_axis("station").reset_index(),
        "weather_zone": "station",
        "station_km": 400,
    }


def given_table(zones=6, periods=40, seed=0, noise=0.6):
    """Losses with a noisy prediction of them, correlated across zones."""
    random = np.random.default_rng(seed)
    signal = 0.6 * random.normal(size=periods) + 0.8 * random.normal(size=(zones, periods))
    loss = 1 / (1 + np.exp(random.uniform(1, 2, (zones, 1)) - signal - noise * random.normal(size=signal.shape)))
    return long_table(loss=loss, predicted=0.2 + 0.15 * signal)


def long_table(**columns):
    zones, periods = next(iter(columns.values())).shape
    ids = {"zone": np.repeat([f"z{z}" for z in range(zones)], periods), "period": np.tile(range(periods), zones)}
    return pd.DataFrame(ids | {name: np.ravel(values) for name, values in columns.items()})


def slow_cvar(values, tail, weights=None):
    """Rockafellar and Uryasev's minimum, tried at every sample."""
    values = np.asarray(values, float)
    excess = np.maximum(values[..., None, :] - values[..., :, None], 0)
    return np.min(values + np.average(excess, axis=-1, weights=weights) / tail, axis=-1)


def slow_score(rows, exposure=None, risk=lambda net: slow_cvar(net, 0.2), loading=None, equal=False):
    """Premium and risks of each zone, and the capital, from rows of zone, period, loss and payout."""
    size = pd.Series(1.0, rows.zone.unique()) if exposure is None else exposure
    rates = rows.groupby(["period", "zone"]).payout.mean().unstack()
    totals = (rates * size).sum(axis=1) / (rates.notna() * size).sum(axis=1) * size.sum()
    capital = slow_cvar(totals, 0.01) - totals.mean()
    expected = rows.groupby("zone").payout.mean()
    part = 1 / size.sum() if equal else expected / max((size * expected).sum(), 1e-300)
    premium = expected * loading if loading else expected + 0.15 * capital * part
    net = rows.loss + rows.zone.map(premium) - rows.payout
    risks = {"risk_before": rows.loss.groupby(rows.zone).agg(risk), "risk_after": net.groupby(rows.zone).agg(risk)}
    return pd.DataFrame({"premium": premium, **risks}), capital


def paid(run, table):
    """The table with the run's payouts beside it."""
    return table.assign(payout=run.pay(table).payout.to_numpy())


def claims_table(regions=3, crops=4, years=30, seed=0):
    """Made-up claims, with weather that all regions share."""
    random = np.random.default_rng(seed)
    ids = [[f"r{n}" for n in range(regions)], [f"c{n}" for n in range(crops)], range(1990, 1990 + years)]
    table = pd.MultiIndex.from_product(ids, names=["region", "crop", "year"]).to_frame(index=False)
    weather = 0.5 * random.normal(size=years) + 0.5 * random.normal(size=(regions, crops, years))
    table["liability"] = 1000 + 10 * (table.year - 1990)
    return table.assign(indemnity=np.round(table.liability * np.minimum(0.06 * np.exp(weather.ravel()), 1), 2))
