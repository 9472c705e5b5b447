"""The parts of benchmark.py that time fits inside one process."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from markdown_rows import show
from timing import apart, seconds

import diffins

FITS, STEPS = 64, 200
ONE_FIT = {"evaluate": {"folds": 0}, "pricing": {"cross_fit": False}, "contract": {"withdraw": False}}


def made_up(zones: int, periods: int, features: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    weather = random.normal(size=(zones, periods, features)) + 0.5 * random.normal(size=(periods, features))
    loss = 1 / (1 + np.exp(2 - weather[..., 0] - 0.7 * random.normal(size=(zones, periods))))
    zone, period = np.indices((zones, periods)).reshape(2, -1)
    table = pd.DataFrame(weather.reshape(-1, features)).add_prefix("x_")
    return table.assign(zone=zone, period=period, loss=loss.ravel())


def step_seconds(table: pd.DataFrame | None, phase: str, optimizer: dict[str, int], **settings: Any) -> float:
    """What a further step of that phase adds to a run, once compiled."""

    def train(steps: int) -> diffins.Run:
        return diffins.train(table, **ONE_FIT, **settings, optimizer=optimizer | {phase: steps})

    short, long = (seconds(partial(train, steps), 3) for steps in (STEPS, 2 * STEPS))
    return (long - short) / STEPS


def step() -> None:
    zones, periods = 2000, 500
    show("step", "ms", "ns a cell", header=True)
    for predictor, features in (("given", 1), ("linear", 8), ("regional", 8)):
        settings = {"data": {"features": "x_*"}, "predictor": {"name": predictor, "anchor": 1}}
        cost = apart(partial(step_seconds, made_up(zones, periods, features), "steps", {}, **settings))[0]
        show(f"`{predictor}`", f"{1e3 * cost:.1f}", f"{1e9 * cost / (zones * periods):.1f}")


def fit_seconds(zones: int, periods: int, features: int) -> float:
    arrays = diffins.arrays(made_up(zones, periods, features), data={"features": "x_*"})
    return seconds(partial(eqx.filter_jit(diffins.fit), arrays), 3)


def growth() -> None:
    base = {"zones": 1000, "periods": 100, "features": 4}
    start = apart(fit_seconds, *base.values())[0]
    show(f"grown from {start:.2f} s", "3×", "10×", "ratio at 10×", header=True)
    for name, size in base.items():
        thrice, tenfold = (apart(fit_seconds, *(base | {name: size * factor}).values())[0] for factor in (3, 10))
        show(name, f"{thrice:.2f} s", f"{tenfold:.2f} s", f"{tenfold / start:.1f}")


def batch() -> None:
    """Resampled fits of 200 zones × 40 periods in one launch, beside a call of `train` without folds."""
    arrays, keys = diffins.arrays(), jax.random.split(jax.random.key(0), FITS)

    def premiums(key: jax.Array) -> jax.Array:
        return diffins.fit(arrays.replace(weights=jax.random.poisson(key, 1.0, arrays.period_weights.shape))).premiums

    fits = partial(jax.jit(jax.vmap(premiums)), keys)
    first, later = seconds(fits), seconds(fits, 3)
    train = seconds(lambda: diffins.train(evaluate={"folds": 0}), 4)
    print(f"{FITS} fits: {first:.1f} s with the compile, then {later / FITS:.3f} s each. train: {train:.3f} s.")
