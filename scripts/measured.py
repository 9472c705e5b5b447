"""Cover on measured yields, for zones and for single farms: python scripts/measured.py DATA_FOLDER"""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dated_crops import CROPS, YIELDS
from markdown_rows import percent, show

import diffins

PANELS = ["canada_canola", "brazil_wheat", "us_winter_wheat", "india_wheat", "india_cotton", "spain_maize"]
DRAWS = 5


def fall(table: pd.DataFrame, weather: Path | None = None, *, data: dict[str, Any], sites: int | None = None) -> float:
    compared = diffins.compare(
        table,
        weather,
        data=data,
        predictor={"name": "area", "sites": sites},
        compare={"methods": ["joint"]},
        evaluate={"resamples": 20},
    )
    return compared.set_index("method")["risk_reduction"]["joint"]


def zones(name: str, table: pd.DataFrame, data: dict[str, Any], with_weather: dict[str, Any]) -> None:
    ids = table[data.get("zone", "zone")]
    sites = round(ids.nunique() / 20)
    samples = (np.random.default_rng(seed).choice(ids.unique(), sites, replace=False) for seed in range(DRAWS))
    at_random = np.mean([fall(table, data=data | {"measured": table[ids.isin(each)]}) for each in samples])
    falls = [fall(table, sites=count, **each) for count in (None, sites) for each in ({"data": data}, with_weather)]
    show(name, *map(percent, [*falls, at_random]))


def farms(folder: Path) -> None:
    herds = pd.read_parquet(folder / "farms/marsabit_households.parquet")
    herds["loss"] = herds["mortality_rate"].clip(upper=1)
    data = {"period": ["year", "season"], "coordinates": ["lat", "lon"]}
    means = herds.groupby(["zone", "year", "season"], as_index=False)[["loss", "lat", "lon"]].mean()
    rice = pd.read_parquet(folder / "farms/tanzania_rice_farms.parquet")
    show("whose losses", "fall", header=True)
    show("Marsabit's sublocations", percent(fall(means, data=data)))
    show("Marsabit's households", percent(fall(herds, data=data | {"unit": "household"})))
    show("Tanzania's rice farms", percent(fall(rice, data=YIELDS | {"unit": "farm"})))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    logging.getLogger("diffins").setLevel(logging.ERROR)
    show("panel", "all others", "with weather", "a twentieth", "with weather", "a twentieth at random", header=True)
    table, _, dated = CROPS["corn_belt"](folder)
    zones("corn_belt", table, YIELDS | {"zone": "county", "period": "year"}, dated)
    for name in PANELS:
        table = pd.read_parquet(folder / f"panels/{name}.parquet")
        data = YIELDS if "lat" in table else YIELDS | {"coordinates": None}
        zones(name, table, data, {"data": data | {"features": "x_*"}})
    farms(folder)


if __name__ == "__main__":
    main()
