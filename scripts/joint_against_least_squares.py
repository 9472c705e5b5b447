"""Where training on the insurance objective beats least squares: python scripts/joint_against_least_squares.py

Each case trains `joint` and `two_stage` on generated weather, and scores both on 200 further years of the same
portfolio. The interval is a 95% one for the mean of the paired differences over seeds.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import diffins
from diffins import measures

ZONES, FURTHER_YEARS = 12, 200
Tables = tuple[pd.DataFrame, pd.DataFrame | None, dict[str, Any]]


def daily(years: int, seed: int) -> Tables:
    data = {"date": "date", "season": ["04-01", "09-30"], "features": ["tmax", "tmin", "rain"]}
    return *diffins.synthetic_daily(ZONES, years, seed), data


def monthly(years: int, seed: int) -> Tables:
    return diffins.synthetic_portfolio(ZONES, years, seed), None, {"features": ["rain_*", "heat_*"]}


def two_causes(years: int, seed: int) -> Tables:
    """One feature moves the ordinary years, and the other alone makes the bad ones."""
    table = diffins.synthetic_portfolio(ZONES, years, seed)
    common, rare, other = np.random.default_rng(seed).normal(size=(3, len(table)))
    loss = np.where(rare > 1, 0.5 + 0.1 * rare, 0.2 + 0.2 * np.tanh(3 * common)) + 0.05 * other
    return table.assign(common=common, rare=rare, loss=loss.clip(0, 1)), None, {"features": ["common", "rare"]}


CASES: dict[str, tuple[Callable[[int, int], Tables], Any]] = {
    "one cover, where two were planted": (daily, {"name": "covers", "covers": 1}),
    "two covers": (daily, {"name": "covers", "covers": 2}),
    "`regional`, on the built-in example": (monthly, "regional"),
    "`linear`, where losses are curved": (monthly, "linear"),
    "`linear`, where bad years have a cause of their own": (two_causes, "linear"),
}


def later_fall(tables: Tables, years: int, method: str, predictor: Any) -> float:
    outcomes, weather, data = tables
    earlier = outcomes["period"].rank(method="dense") <= years
    run = diffins.train(
        outcomes[earlier], weather, data=data, method=method, predictor=predictor, evaluate={"folds": 0}
    )
    payouts = run.pay(outcomes if weather is None else weather, accept_extremes=True)["payout"].fillna(0.0)
    loss, payout = (values[~earlier].to_numpy().reshape(ZONES, -1) for values in (outcomes["loss"], payouts))
    net = loss + measures.premium(payout)[:, None] - payout
    return 1 - measures.cvar(net, 0.2).mean() / measures.cvar(loss, 0.2).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    seeds = range(parser.parse_args().seeds)
    logging.getLogger("diffins").setLevel(logging.ERROR)
    print("| index | years | `two_stage` | `joint` | `joint`'s lead, in points |\n|---|---|---|---|---|")
    for name, (generate, predictor) in CASES.items():
        for years in (30, 120):
            fall = partial(later_fall, years=years, predictor=predictor)
            tables = (generate(years + FURTHER_YEARS, seed) for seed in seeds)
            two_stage, joint = (
                100 * np.array([[fall(each, method=m) for m in ("two_stage", "joint")] for each in tables]).T
            )
            low, high = stats.ttest_rel(joint, two_stage).confidence_interval()
            lead = f"{np.mean(joint - two_stage):z.1f} ({low:z.1f} to {high:z.1f})".replace("-", "−")
            print(f"| {name} | {years} | {two_stage.mean():.1f}% | {joint.mean():.1f}% | {lead} |", flush=True)


if __name__ == "__main__":
    main()
