"""Learned term sheets, their renewal and their outlook: python scripts/sheets.py DATA_FOLDER [--parts ...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from dated_crops import CROPS
from markdown_rows import percent, show
from table_parts import run_parts

import diffins

SHEET = {"form": "sheet"}
QUICK = {"resamples": 20}  # no interval is shown


def learned(folder: Path) -> None:
    show("crop", "learned", "its premium", "equal cost", "learned, at that", "at percentiles, at that", header=True)
    for name, crop in CROPS.items():
        table, _, dated = crop(folder)
        metrics = diffins.train(table, **dated, contract=SHEET, evaluate=QUICK).metrics
        held, key = metrics["held_out"], "risk_reduction_at_equal_cost"
        falls = f"{percent(held['risk_reduction'])}, {percent(held['risk_reduction_at_tail_0.05'])}"
        both = [f"{percent(row[key])}, {percent(row[f'{key}_and_tail_0.05'])}" for row in metrics["side_by_side"][::-1]]
        show(name, falls, percent(held["mean_premium"]), percent(metrics["side_by_side"][0]["equal_cost"]), *both)


def limits(folder: Path) -> None:
    table, _, dated = CROPS["corn_belt"](folder)
    show("limits", "fall", "premium", "county-years paid", "payouts under 1%", header=True)
    for own in ({}, {"max_frequency": 0.25, "min_payout": 0.02}):
        run = diffins.train(table, **dated, contract=SHEET | own, evaluate=QUICK)
        held, payouts = run.metrics["held_out"], run.held_out["payout"]
        figures = (
            held["risk_reduction"],
            held["mean_premium"],
            (payouts > 0).mean(),
            (payouts[payouts > 0] < 0.01).mean(),
        )
        show(str(own or "none"), *map(percent, figures))


def templates(folder: Path) -> None:
    table, _, dated = CROPS["corn_belt"](folder)
    data = {key: value for key, value in dated["data"].items() if key != "season"}  # the sheet has its own
    show("template", "equal cost", "at percentiles", "trained", header=True)
    for name in ("percent_of_normal", "capped_dekads"):
        with tempfile.TemporaryDirectory() as scratch:
            sheet = Path(scratch) / f"{name}.yaml"
            subprocess.run(
                [sys.executable, "-m", "diffins", "template", name, f"out={sheet}"], check=True, capture_output=True
            )
            run = diffins.train(table, dated["weather"], data=data, sheet=sheet, evaluate=QUICK)
        rows = run.metrics["side_by_side"]
        show(name, percent(rows[0]["equal_cost"]), *(percent(row["risk_reduction_at_equal_cost"]) for row in rows))


def illinois_and_iowa(folder: Path, last_year: int, **settings: object) -> tuple[diffins.Run, pd.DataFrame]:
    table, _, dated = CROPS["corn_belt"](folder)
    weather = pd.read_parquet(dated["weather"]).query("date.dt.year <= @last_year")
    table = table[table["county"].str[:2].isin(["17", "19"]) & (table["year"] <= last_year)]
    return diffins.train(table, weather, data=dated["data"], evaluate={"folds": 0}, **settings), weather


def renewal(folder: Path) -> None:
    """By what `pay` gives under each run, for the years that both have."""
    show("years", "flipped by a renewal", "by training afresh", header=True)
    for before, after in ((2021, 2022), (2011, 2012), (2002, 2022)):
        earlier, weather = illinois_and_iowa(folder, before, contract=SHEET)
        later = (illinois_and_iowa(folder, after, **how)[0] for how in ({"sheet": earlier}, {"contract": SHEET}))
        paid = [
            run.pay(weather, accept_extremes=True).set_index(["zone", "period"])["payout"] for run in (earlier, *later)
        ]
        pays = pd.concat(paid, axis=1).dropna().to_numpy() > 0
        show(f"{before} to {after}", *(percent((pays[:, 0] != own).sum() / pays[:, 0].sum()) for own in pays.T[1:]))


def outlook(folder: Path) -> None:
    run, weather = illinois_and_iowa(folder, 2022, contract=SHEET)
    paid = run.pay(weather, accept_extremes=True).set_index(["zone", "period"])["payout"]
    seasons = {year: rows for year, rows in weather.groupby(weather["date"].dt.year) if year % 2 == 0}
    show("weather up to", "below the range", "in it", "above it", header=True)
    for day in ("05-31", "07-15"):
        tables = (
            run.outlook(rows[rows["date"] <= f"{year}-{day}"], accept_extremes=True) for year, rows in seasons.items()
        )
        rows = (
            pd.concat(each["zones"] for each in tables)
            .join(paid, on=["zone", "period"])
            .dropna(subset=["payout", "low"])
        )
        below, above = (rows["payout"] < rows["low"] - 1e-6).mean(), (rows["payout"] > rows["high"] + 1e-6).mean()
        show(day, *map(percent, (below, 1 - below - above, above)))


def short_records(folder: Path) -> None:
    data = {
        "date": "date",
        "season": ["10-01", "03-31"],
        "features": ["tmax", "tmin", "rain"],
        "weather_zone": "station",
    }
    data |= {"stations": str(folder / "abroad/argentina_stations.csv"), "coordinates": ["lat", "lon"]}
    designs = ({"contract": SHEET}, {"contract": SHEET, "predictor": "pretrained"})
    show("2004 to 2023", "a sheet on the yields", "a sheet on the pretrained index", header=True)
    for name in ("argentina_maize", "argentina_soybeans"):
        tables = (
            pd.read_parquet(folder / f"abroad/{name}.parquet").query("period >= 2004"),
            folder / "abroad/argentina_daily.parquet",
        )
        runs = (diffins.train(*tables, data=data, evaluate=QUICK, **design) for design in designs)
        show(name, *(percent(run.metrics["held_out"]["risk_reduction"]) for run in runs))


if __name__ == "__main__":
    run_parts(__doc__, learned, limits, templates, renewal, outlook, short_records)
