"""The capital that a cover adds to other business: python scripts/book.py DATA_FOLDER [--parts ...]"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_rows import percent, show
from table_parts import run_parts

import diffins

ZONES, PERIODS, FRESH, DRAWS = 12, 60, 200_000, 50
GIVEN = {"data": {"features": "index"}, "predictor": "given", "evaluate": {"folds": 0}}


def indexes(random: np.random.Generator, periods: int) -> np.ndarray:
    return 0.1 + 0.1 * (0.8 * random.normal(size=periods) + 0.6 * random.normal(size=(ZONES, periods)))


def capital(amounts: np.ndarray) -> float:
    return float(diffins.measures.cvar(amounts, 0.01) - amounts.mean())


def estimate_and_truth(seed: int, correlation: float, size: float) -> tuple[float, float]:
    """The book pays on a ramp of its own index. The truth is from fresh periods, under the trained contracts."""
    random = np.random.default_rng(seed)
    own = indexes(random, PERIODS + FRESH)
    other = correlation * (own - 0.1) + np.sqrt(1 - correlation**2) * (indexes(random, PERIODS + FRESH) - 0.1)
    book = size * np.clip(other - 0.04, 0, 0.15).sum(axis=0)
    zone, period = np.indices((ZONES, PERIODS)).reshape(2, -1)
    table = pd.DataFrame({"zone": zone, "period": period, "index": own[:, :PERIODS].ravel()})
    table["loss"] = np.clip(table["index"] + 0.04 * random.normal(size=len(table)), 0, 1)
    run = diffins.train(
        table, **GIVEN, pricing={"book": pd.DataFrame({"period": range(PERIODS), "amount": book[:PERIODS]})}
    )
    slope, intercept, cap = (run.contracts[[name]].to_numpy() for name in ("slope", "intercept", "cap"))
    paid = np.clip(slope * own + intercept, 0, cap).sum(axis=0)
    return run.metrics["train"]["capital"], capital((paid + book)[PERIODS:]) - capital(book[PERIODS:])


def generated(_: Path) -> None:
    show(
        "correlation with the book",
        "its size",
        "mean estimate over the truth",
        "typical error of one estimate",
        header=True,
    )
    for correlation, size in itertools.product((0, 0.3, 0.6, 1), (1, 3)):
        estimates, truths = np.transpose([estimate_and_truth(seed, correlation, size) for seed in range(DRAWS)])
        errors = estimates.sum() / truths.sum() - 1, np.median(np.abs(estimates / truths - 1))
        show(f"{correlation:g}", f"{size}×", *map(percent, errors))


def wheat_on_corn(folder: Path) -> None:
    data, evaluate = {"crop_yield": "yield", "trend": "line", "coordinates": ["lat", "lon"]}, {"resamples": 20}
    wheat, corn = (pd.read_parquet(folder / f"{name}.parquet") for name in ("panels/us_winter_wheat", "us_corn"))
    corn["insured"] = 3 * wheat["zone"].nunique() / corn["county"].nunique()
    columns = {
        "zone": "county",
        "period": "year",
        "features": ["rain_*", "temp_*", "moisture_*"],
        "exposure": "insured",
    }
    book = diffins.train(corn, data=data | columns, evaluate={"folds": 0})
    show("us_winter_wheat", "fall", "premium", "capital, for each unit insured", header=True)
    for name, lines in {"alone": [], "on a book of us_corn three times its size": [book]}.items():
        run = diffins.train(wheat, data=data | {"features": "x_*"}, pricing={"book": lines}, evaluate=evaluate)
        held = run.metrics["held_out"]
        show(name, *map(percent, (held["risk_reduction"], held["mean_premium"], held["capital_rate"])))


if __name__ == "__main__":
    run_parts(__doc__, generated, wheat_on_corn)
