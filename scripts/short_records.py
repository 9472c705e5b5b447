"""36 tasks of twenty years each, scored on all the other years: python scripts/short_records.py DATA_FOLDER

Five folds of one short record are too noisy to choose a default on. These tasks are steadier, as each has some
fifty years to be scored on.
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from held_out import percent, show

import diffins

STATES = {"us_corn": (17, 19, 29, 37, 42), "us_soybeans": (18, 20, 27, 47), "us_winter_wheat": (20, 31, 40)}
COUNTIES, FIRST_YEARS, YEARS = 30, (1955, 1975, 1995), 20
DESIGNS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "contract.withdraw=false": {"contract": {"withdraw": False}},
    "method=percentile": {"compare": {"methods": "percentile"}},
}


def with_losses(table: pd.DataFrame) -> pd.DataFrame:
    """Against each county's straight trend over all years, so that every design is scored on the same losses."""

    def trend(county: pd.DataFrame) -> pd.Series:
        return pd.Series(np.polyval(np.polyfit(county.period, county["yield"], 1), county.period), county.index)

    trends = pd.concat(trend(county) for _, county in table.groupby("zone"))
    return table.assign(loss=(1 - table["yield"] / trends).clip(0, 1))


def crop_table(folder: Path, crop: str) -> pd.DataFrame:
    if crop != "us_corn":
        return pd.read_parquet(folder / f"panels/{crop}.parquet")
    table = pd.read_parquet(folder / "us_corn.parquet").rename(columns={"county": "zone", "year": "period"})
    return table.rename(columns={name: f"x_{name}" for name in table.filter(regex="^(rain|temp|moisture)_")})


def tasks(folder: Path) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each one's name, table and settings."""
    for crop, states in STATES.items():
        whole = crop_table(folder, crop)
        for state in states:
            table = whole[whole.zone.str.startswith(f"{state:02}")]
            longest = table.groupby("zone").size().sort_values(ascending=False, kind="stable").index[:COUNTIES]
            table = with_losses(table[table.zone.isin(longest)])
            for first in FIRST_YEARS:
                others = sorted(set(table.period) - set(range(first, first + YEARS)))
                data = {"features": "x_*", "coordinates": ["lat", "lon"]}
                yield f"{crop} {state} {first}", table, {"data": data, "evaluate": {"test": others, "resamples": 20}}


def falls(folder: Path, design: dict[str, Any]) -> pd.Series:
    design = {"compare": {"methods": "joint"}} | design
    return pd.Series(
        {name: diffins.compare(table, **own, **design).risk_reduction[1] for name, table, own in tasks(folder)}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    show("design", "mean fall", "tasks below −1%", "worst", header=True)
    for label in options.only:
        found = falls(options.folder, DESIGNS[label])
        show(f"`{label}`", percent(found.mean()), str(np.sum(found < -0.01)), percent(found.min()))


if __name__ == "__main__":
    main()
