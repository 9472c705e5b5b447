"""Dated weather against ready-made monthly features, on four crops: python scripts/dated_crops.py DATA_FOLDER"""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_rows import percent, show

import diffins

EARTH_KM, NEAR_KM = 6371, 100
YIELDS = {"crop_yield": "yield", "trend": "line", "coordinates": ["lat", "lon"]}
Inputs = dict[str, Any]  # arguments of `diffins.train`


def near_a_station(table: pd.DataFrame, stations: pd.DataFrame) -> pd.DataFrame:
    lat, lon = (np.radians(table[[name]].to_numpy()) for name in ("lat", "lon"))
    other_lat, other_lon = (np.radians(stations[name].to_numpy()) for name in ("lat", "lon"))
    cosine = np.sin(lat) * np.sin(other_lat) + np.cos(lat) * np.cos(other_lat) * np.cos(lon - other_lon)
    return table[cosine.max(axis=1) >= np.cos(NEAR_KM / EARTH_KM)]


def on_stations(folder: Path, season: list[str], data: dict[str, Any]) -> Inputs:
    daily = {"date": "date", "season": season, "features": ["tmax", "tmin", "rain"]}
    stations = {"weather_zone": "station", "stations": folder / "dated/us_stations.csv"}
    return {"weather": folder / "dated/us_daily.parquet", "data": data | daily | stations}


def corn(folder: Path) -> tuple[pd.DataFrame, Inputs, Inputs]:
    keys, data = ["county", "year"], YIELDS | {"zone": "county", "period": "year"}
    belt = pd.read_parquet(folder / "dated/corn_belt.parquet", columns=keys)
    table = pd.read_parquet(folder / "us_corn.parquet").merge(belt, on=keys)
    monthly = {"data": data | {"features": ["rain_*", "temp_*", "moisture_*"]}}
    return table, monthly, on_stations(folder, ["04-01", "09-30"], data)


def us_crop(folder: Path, name: str, season: list[str]) -> tuple[pd.DataFrame, Inputs, Inputs]:
    table = pd.read_parquet(folder / f"panels/{name}.parquet")
    table = near_a_station(table, pd.read_csv(folder / "dated/us_stations.csv"))
    return table, {"data": YIELDS | {"features": "x_*"}}, on_stations(folder, season, YIELDS)


def spain(folder: Path) -> tuple[pd.DataFrame, Inputs, Inputs]:
    indices = {"date": "date", "season": ["01-01", "06-30"], "weather_zone": "adm_id", "features": ["fpar", "ndvi"]}
    files = [folder / f"raw/cybench/{name}_wheat_ES.csv" for name in indices["features"]]
    monthly, dated = {"data": YIELDS | {"features": "x_*"}}, {"weather": files, "data": YIELDS | indices}
    return pd.read_parquet(folder / "panels/spain_wheat.parquet"), monthly, dated


CROPS = {
    "corn_belt": corn,
    "us_soybeans": lambda folder: us_crop(folder, "us_soybeans", ["05-01", "09-30"]),
    "us_winter_wheat": lambda folder: us_crop(folder, "us_winter_wheat", ["09-01", "06-30"]),
    "spain_wheat": spain,
}


def cell(table: pd.DataFrame, inputs: Inputs, **settings: Any) -> str:
    run = diffins.train(table, **inputs, **settings, evaluate={"resamples": 20})  # no interval is shown
    held = run.metrics["held_out"]
    falls = (percent(held[key]) for key in ("risk_reduction", "risk_reduction_at_tail_0.05"))
    return f"{', '.join(falls)} ({held['share_worse_off']:.0%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CROPS, default=list(CROPS))
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    show("crop", "monthly features", "`predictor.covers=0`", "default", "`predictor=covers`", header=True)
    for name in options.only:
        table, monthly, dated = CROPS[name](options.folder)
        predictors = ({"covers": 0}, "regional", "covers")
        show(name, cell(table, monthly), *(cell(table, dated, predictor=each) for each in predictors))


if __name__ == "__main__":
    main()
