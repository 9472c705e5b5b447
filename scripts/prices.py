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

ZONES, HISTORIES, FRESH = 40, 200, 200_000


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


def tail_error(index: np.ndarray, fresh: np.ndarray, random: np.random.Generator, scenarios: int) -> float:
    """The relative error of a run's mean payout plus capital, against what it pays in the worst 1% of fresh seasons."""
    zone, period = np.indices(index.shape).reshape(2, -1)
    table = pd.DataFrame({"zone": zone, "period": period, "index": index.ravel()})
    table["loss"] = np.clip(table["index"] + 0.04 * random.normal(size=len(table)), 0, 1)
    settings = {"predictor": "given", "pricing": {"scenarios": scenarios}, "evaluate": {"folds": 0}}
    run = diffins.train(table, data={"features": "index"}, **settings)
    slope, intercept, cap = (run.contracts[[name]].to_numpy() for name in ("slope", "intercept", "cap"))
    estimate = np.clip(slope * index + intercept, 0, cap).mean() + run.metrics["train"]["capital_rate"]
    return estimate / measures.cvar(np.clip(slope * fresh + intercept, 0, cap).mean(axis=0), 0.01) - 1


def errors_of(weather: Callable, periods: int, scenarios: int) -> np.ndarray:
    random, fresh = np.random.default_rng(0), 0.1 + 0.1 * weather(FRESH, 1)
    histories = (0.1 + 0.1 * weather(periods, 2 + number) for number in range(HISTORIES))
    return np.array([tail_error(index, fresh, random, scenarios) for index in histories])


def capital_table() -> None:
    indexes = {
        "Gaussian": (partial(factor_weather, freedom=None), 30),
        "Student-t, 6 degrees of freedom": (partial(factor_weather, freedom=6), 30),
        "`max(z, 0)²`, correlation 0.3": (partial(skewed_weather, correlation=0.3), 60),
        "`max(z, 0)²`, correlation 0.7": (partial(skewed_weather, correlation=0.7), 60),
    }
    show("index", "periods", "simulated seasons", "worst period seen", header=True)
    for name, (weather, periods) in indexes.items():
        errors = (errors_of(weather, periods, scenarios) for scenarios in (200, 0))
        show(name, str(periods), *(f"{percent(each.mean())} ({np.sqrt(np.mean(each**2)):.0%})" for each in errors))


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
