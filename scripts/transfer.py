"""How a pretrained index carries over: python scripts/transfer.py DATA_FOLDER [--tables NAME ...]

`splits` pretrains on some US states and years, and scores on other states in the other years. The network's settings
are chosen on that alone. `argentina` applies the shipped checkpoint to crops and years that played no part in it.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_rows import percent, show

import diffins
from diffins._cli.studies import panels_of
from diffins._common.tracker import QUIET
from diffins._data.loading import load_panel
from diffins._data.panel import Panel
from diffins._job_settings import Settings
from diffins._methods.pretraining import Source, index_without_a_network, pretrained, stacked
from diffins._model.evidence import evidence
from diffins._model.index import Bag
from diffins._model.projection import Ramp
from diffins._model.score import score
from diffins._runtime.arrays import ZoneArray

Placed = tuple[Source, np.ndarray]  # with its zones' coordinates
EVERY = 2  # of the zones, since neighbours add little but time
# The axis of the coordinates, the side that is trained on, the border, and whether the even years are trained on.
SPLITS = {
    "north to south": (0, 1, 39.0, True),
    "south to north": (0, -1, 39.5, False),
    "west to east": (1, -1, -88.5, False),
    "east to west": (1, 1, -89.0, True),
}
ARGENTINA = {"date": "date", "season": ["10-01", "03-31"], "features": ["tmax", "tmin", "rain"]}
ARGENTINA |= {"coordinates": ["lat", "lon"], "weather_zone": "station"}


def us_sources(folder: Path) -> list[Placed]:
    def read(name: str, files: dict[str, Any]) -> Placed:
        panel = load_panel(files["table"], files["weather"], Settings(data=files["data"]), [])[0]
        return Source.of(name, panel), panel.coordinates

    return [read(*each) for each in panels_of("summer_crops", str(folder)).items()]


def part_of(placed: list[Placed], axis: int, side: int, border: float, even: bool) -> list[Source]:
    """Half a degree on each side of the border is left out."""
    parts = []
    for source, coordinates in placed:
        years = (source.years % 2 == 0) == even
        is_inside = (side * (coordinates[:, axis] - border) > 0.5) & (source.observed[:, 0, years].sum(axis=1) >= 15)
        zones = np.flatnonzero(is_inside)[::EVERY]
        cells = {name: getattr(source, name)[zones][:, :, years] for name in ("perils", "loss", "observed")}
        names = [source.zones[zone] for zone in zones]
        parts.append(source._replace(zones=names, years=source.years[years], **cells))
    return parts


def falls(panel: Panel, payouts: ZoneArray) -> list[float]:
    """Re-priced on these same periods, at tails of 0.2 and 0.05."""
    problems = (Settings(objective={"tail": tail}, pricing={"scenarios": 0}).problem for tail in (0.2, 0.05))
    return [score(panel, payouts, problem).risk_reduction for problem in problems]


def across(placed: list[Placed], split: tuple, joint: bool) -> list[float]:
    """The mean correlation and the falls. No yield of the other side has any part in the contracts."""
    axis, side, border, even = split
    seen, unseen = part_of(placed, axis, side, border, even), part_of(placed, axis, -side, border, not even)
    problem = Settings(predictor="sequence").problem
    checkpoint = pretrained(stacked(seen, diffins.Compute()), [], problem, joint, QUIET)
    panel = stacked(unseen, diffins.Compute())
    predicted = replace(index_without_a_network(panel), module=Bag(checkpoint.networks)).predict(panel.weather)
    spread = np.full(len(panel.zones), checkpoint.loss_spread)
    payouts = Ramp(*checkpoint.ramp).contracts(panel, problem, predicted, spread).payouts(predicted)
    return [panel.average(evidence(panel, predicted).correlation), *falls(panel, payouts)]


def splits_table(folder: Path) -> None:
    placed = us_sources(folder)
    show("split", "least squares alone", "ending on the insurance objective", header=True)
    rows = {name: [across(placed, split, joint) for joint in (False, True)] for name, split in SPLITS.items()}
    for name, row in (rows | {"mean": np.mean(list(rows.values()), axis=0)}).items():
        show(name, *(f"{percent(fall)}, {percent(deep)} ({correlation:.2f})" for correlation, fall, deep in row))


def argentina_table(folder: Path) -> None:
    weather = folder / "abroad/argentina_daily.parquet"
    data = ARGENTINA | {"stations": folder / "abroad/argentina_stations.csv"}
    show("crop", "years", "`regional`", "`pretrained`", "`pretrained`, with no yields", header=True)
    for crop in ("soybeans", "maize"):
        whole = pd.read_parquet(folder / f"abroad/argentina_{crop}.parquet").drop(columns="yield")
        untested = diffins.train(
            whole[["zone", "lat", "lon"]].drop_duplicates(), weather, data=data, predictor="pretrained"
        )
        paid = untested.pay(weather, accept_extremes=True).astype({"period": int})
        for first in (2004, 1975):
            table = whole[whole.period >= first]
            runs = (diffins.train(table, weather, data=data, predictor=each) for each in ("regional", "pretrained"))
            cells = [percent(run.metrics["held_out"]["risk_reduction"]) for run in runs]
            wide = table.merge(paid).dropna(subset="payout").pivot(index="zone", columns="period")
            panel = Panel.of_arrays(wide["loss"].fillna(0).to_numpy(), observed=wide["loss"].notna().to_numpy())
            fall = falls(panel, ZoneArray(wide["payout"].fillna(0).to_numpy()[:, None]))[0]
            show(crop, f"{first}–{table.period.max()}", *cells, percent(fall))


def main() -> None:
    tables = {"splits": splits_table, "argentina": argentina_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    for name in options.tables:
        tables[name](options.folder)
        print()


if __name__ == "__main__":
    main()
