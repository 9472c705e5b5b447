"""Varied jobs, through the public API alone, whose figures are frozen in the folder `reference`.

When a result is meant to change, freeze those jobs again with `python tests/support/reference_jobs.py NAME ...`.
"""

import json
import sys
import tempfile
from pathlib import Path

import jax
import networks
import numpy as np
import pandas as pd
import sheets
import user_code
from helpers import COLUMNS, DAILY, NO_FOLDS, by_station, daily_tables, small_table

import diffins

FOLDER = Path(__file__).parent.parent / "reference"
TWO_FOLDS = {"folds": 2}
TOTALS = ("objective", "objective_uninsured", "risk_reduction", "mean_payout", "mean_premium", "capital_rate")


def columns_of(table, prefix):
    return {f"{prefix}.{name}": values.tolist() for name, values in table.select_dtypes("number").items()}


def figures_of(run):
    figures = columns_of(run.contracts[["slope", "intercept", "cap", "premium", "risk_after"]], "contracts")
    for part in ("train", "held_out"):
        figures |= {f"{part}.{name}": [run.metrics[part][name]] for name in TOTALS if run.metrics[part]}
    if run.metrics["held_out"]:
        figures |= columns_of(run.held_out.groupby("period")[["payout"]].mean(), "held_out_by_period")
    return figures


def default():
    table = small_table().sample(frac=0.9, random_state=0)
    return figures_of(diffins.train(table, data=COLUMNS | {"coordinates": ["lat", "lon"]}))


def daily_weather():
    outcomes, weather = daily_tables()
    weather, stations = by_station(outcomes, weather)
    return figures_of(diffins.train(outcomes, weather, data=DAILY | stations, evaluate=TWO_FOLDS))


def learned_sheet():
    settings = {"contract": {"form": "sheet"}, "optimizer": {"steps": 10}}  # over more steps, rounding steers it
    return figures_of(diffins.train(*daily_tables(), data=DAILY, evaluate=NO_FOLDS, **settings))


def pretrained():
    return figures_of(diffins.train(*daily_tables(), data=DAILY, predictor="pretrained", evaluate=NO_FOLDS))


def minibatches():
    network = networks.Convolution((3, 183), jax.random.key(0))
    optimizer = {"batch_zones": 4, "least_squares_steps": 40, "steps": 20, "learning_rate": 0.02}
    return figures_of(
        diffins.train(*daily_tables(), data=DAILY, predictor=network, optimizer=optimizer, evaluate=NO_FOLDS)
    )


def sweep():
    grid = {"pricing.max_premium": [0.02, 0.06], "objective.tail": [0.1, 0.3]}
    rows = diffins.sweep(small_table(), data=COLUMNS, evaluate=TWO_FOLDS, grid=grid)
    return columns_of(rows.filter(regex="objective|mean_premium"), "sweep")


def priced_sheet():
    with tempfile.TemporaryDirectory() as folder:
        return diffins.price(sheets.written(Path(folder)), daily_tables()[1])


def pay(**where):
    run, weather = priced_sheet(), daily_tables(seed=1)[1]
    paid = run.pay(weather[weather.date.dt.year > 2018], **where)
    return columns_of(run.contracts[["premium"]], "contracts") | columns_of(paid.filter(regex="^(?!.*share)"), "paid")


def outlook(**where):
    weather = daily_tables()[1]
    tables = priced_sheet().outlook(weather[weather.date.between("2012-01-01", "2012-07-10")], **where)
    return columns_of(tables["zones"], "zones") | columns_of(tables["portfolio"], "portfolio")


def farms_yields():
    """Three farms in each of four zones, with a yield trend and periods of unequal chance."""
    table = small_table()
    number = table.zone.str[-2:].astype(int)
    table = table.assign(farm=number, zone=number % 4, chance=1 + table.period % 3)
    table["harvest"] = (80 + table.period) * (1 - table.pop("loss"))
    data = COLUMNS | {"crop_yield": "harvest", "unit": "farm", "weight": "chance"}
    return figures_of(diffins.train(table, data=data, predictor="linear", evaluate=TWO_FOLDS))


def pieces_under_a_budget():
    pricing = {"name": "loading", "max_premium": None, "budget": 500.0}
    settings = {"objective": "evar", "contract": {"pieces": 2}, "predictor": "linear", "evaluate": NO_FOLDS}
    figures = figures_of(diffins.train(small_table(), data=COLUMNS, pricing=pricing, **settings))
    return {key: figures[key] for key in ("train.objective", "train.mean_premium")}  # many contracts are about as good


def reinsured_minimax():
    settings = {"objective": {"across": "max"}, "pricing": {"brokerage": 0.3}, "optimizer": {"steps": 40}}
    return figures_of(diffins.train(small_table(), data=COLUMNS, method="two_stage", evaluate=NO_FOLDS, **settings))


def clusters_that_seldom_pay():
    settings = {"contract": {"max_frequency": 0.25}, "evaluate": NO_FOLDS}
    settings |= {"predictor": {"anchor": 1}, "optimizer": {"steps": 40}}
    return figures_of(diffins.train(small_table(), data=COLUMNS | {"clusters": 3}, **settings))


def own_code():
    predictor = {"_target_": networks.small_mlp(6, jax.random.key(0)), "anchor": 1}
    settings = {"objective": user_code.variance, "optimizer": {"steps": 20, "least_squares_steps": 20}}
    return figures_of(diffins.train(small_table(), data=COLUMNS, predictor=predictor, evaluate=NO_FOLDS, **settings))


def other_methods():
    methods = {"methods": ["strike", "baseline", "percentile", "lp"]}
    rows = diffins.compare(small_table(), data=COLUMNS, compare=methods, evaluate=TWO_FOLDS)
    return columns_of(rows.filter(regex="objective|premium|risk_reduction$"), "compare")


ON_ACCELERATORS = (default, daily_weather, learned_sheet, pretrained, minibatches, sweep, pay, outlook)
OTHERS = (farms_yields, pieces_under_a_budget, reinsured_minimax, clusters_that_seldom_pay, own_code, other_methods)
JOBS = {job.__name__: job for job in (*ON_ACCELERATORS, *OTHERS)}


def run_on(platform, name):
    """Training takes an accelerator by itself, and paying only when it is told to."""
    return JOBS[name](compute={"device": platform}) if name in ("pay", "outlook") else JOBS[name]()


def assert_as_frozen(name, figures):
    """To a share of each column's largest value, since float32 rounds otherwise on each processor."""
    # A sheet's terms are rounded as they are written, so the compiler's options alone move a premium by 1%.
    share = {"learned_sheet": 2e-2, "pieces_under_a_budget": 1e-2}.get(name, 1e-3)
    frozen = json.loads((FOLDER / f"{name}.json").read_text())
    for key, values in frozen.items():
        values = np.array(values, float)
        # In one of its folds, rounding decides a learned cover, which moves a period's payout by 1%.
        is_tied = name == "daily_weather" and key.startswith("held_out")
        margin = (2e-2 if is_tied else share) * np.nanmax(np.abs(values))
        np.testing.assert_allclose(np.array(figures[key], float), values, rtol=0, atol=margin, err_msg=f"{name}: {key}")


def freeze(name):
    figures = {key: [None if pd.isna(x) else float(f"{x:.7g}") for x in values] for key, values in JOBS[name]().items()}
    lines = [f"  {json.dumps(key)}: {json.dumps(values)}" for key, values in figures.items()]
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        freeze(name)
