"""The figures on prices in docs/results.md: python scripts/prices.py [DATA_FOLDER]"""

import logging
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from dated_crops import on_stations
from markdown_rows import percent, show

import diffins
from diffins import measures
from diffins._data.panel import Panel
from diffins._job_settings import Settings
from diffins._model.contracts import Contracts
from diffins._runtime.arrays import ZoneArray

ZONES, TRIGGER = 40, 0.4


def factor_weather(periods: int, seed: int, freedom: int | None) -> np.ndarray:
    """Zones of unit variance, with three common factors."""
    random, loadings = np.random.default_rng(seed), 0.2 * np.random.default_rng(0).normal(size=(ZONES, 3)) + [0.5, 0, 0]
    own = np.sqrt(np.maximum(1 - np.sum(loadings**2, axis=1, keepdims=True), 0.05))
    weather = loadings @ random.normal(size=(3, periods)) + own * random.normal(size=(ZONES, periods))
    return weather * np.sqrt((freedom - 2) / random.chisquare(freedom, periods)) if freedom else weather


def skewed_weather(periods: int, seed: int, correlation: float) -> np.ndarray:
    """`max(z, 0)²`, which like an index of drought is 0 in half of the periods."""
    random = np.random.default_rng(seed)
    common, own = random.normal(size=periods), random.normal(size=(ZONES, periods))
    return np.maximum(np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own, 0) ** 2


def tail_errors(weather: Callable, periods: int, cap: float, scenarios: int, histories: int) -> np.ndarray:
    """The relative error of mean plus capital from each history, against the true mean of the worst 1% of seasons."""
    true = measures.cvar(np.clip(weather(200_000, 1) - TRIGGER, 0, cap).mean(axis=0), 0.01)
    contracts = Contracts.ramps(np.ones(ZONES), np.full(ZONES, -TRIGGER), cap)
    pricing = Settings(pricing={"scenarios": scenarios}).problem.pricer
    records = (weather(periods, 2 + number) for number in range(histories))
    prices = (pricing.price(Panel.of_arrays(x), contracts.payouts(ZoneArray(x[:, None]))) for x in records)
    return np.array([price.expected.mean() + price.capital_rate for price in prices]) / true - 1


def capital_table() -> None:
    indexes = {
        "Gaussian": (partial(factor_weather, freedom=None), 30),
        "Student-t, 6 degrees of freedom": (partial(factor_weather, freedom=6), 30),
        "`max(z, 0)²`, correlation 0.3": (partial(skewed_weather, correlation=0.3), 60),
        "`max(z, 0)²`, correlation 0.7": (partial(skewed_weather, correlation=0.7), 60),
    }
    show("index", "periods", "payout limit", "simulated seasons", "worst period seen", header=True)
    for name, (weather, periods) in indexes.items():
        for limit, cap in (("yes", 1.2), ("no", 100.0)):
            errors = (tail_errors(weather, periods, cap, scenarios, 300) for scenarios in (200, 0))
            cells = (f"{percent(each.mean())} ({np.sqrt(np.mean(each**2)):.0%})" for each in errors)
            show(name, str(periods), limit, *cells)


def record_table(folder: Path) -> None:
    """The long-run cost is that of a run's own contracts over every season of the weather."""
    table = pd.read_parquet(folder / "dated/corn_belt.parquet").query("year > year.max() - 15")
    columns = {"zone": "county", "period": "year", "crop_yield": "yield", "coordinates": ["lat", "lon"]}
    show("weather used", "mean quote", "long-run cost", "typical error of a zone's quote", header=True)
    for name, extra in (("the same 15 years", False), ("all years", True)):
        inputs = on_stations(folder, ["04-01", "09-30"], columns | {"extra_weather": extra})
        run = diffins.train(table, **inputs, evaluate={"folds": 0})
        quote = run.contracts.set_index("zone").premium
        payouts = run.pay(inputs["weather"]).pivot(index="zone", columns="period", values="payout").loc[quote.index]
        expected = payouts.mean(axis=1)
        capital = measures.capital(payouts.fillna(0), observed=payouts.notna()) / len(quote)
        cost = expected * (1 + 0.15 * capital / expected.mean())
        show(name, f"{quote.mean():.2%}", f"{cost.mean():.2%}", f"{(quote - cost).abs().mean():.2%}")


if __name__ == "__main__":
    logging.getLogger("diffins").setLevel(logging.ERROR)
    capital_table()
    for folder in sys.argv[1:]:
        print()
        record_table(Path(folder))
