"""How a pretrained index carries over: python scripts/transfer.py DATA_FOLDER [--parts ...]

`splits` pretrains on some US states and years, and scores on other states in the other years. The network's settings
are chosen on that alone. `argentina` applies the shipped checkpoint to crops and years that played no part in it.
"""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dated_crops import YIELDS, near_a_station, on_stations
from markdown_rows import percent, show
from table_parts import run_parts

import diffins
from diffins import measures

EVERY = 2  # of the zones, since neighbours add little but time


class Side(NamedTuple):
    """The zones beyond a border, in every other year."""

    axis: str
    sign: int
    border: float
    is_even: bool

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Half a degree beside the border is left out, and so is a zone with under 15 yields."""
        table = table[(self.sign * (table[self.axis] - self.border) > 0.5) & ((table.period % 2 == 0) == self.is_even)]
        counts = table.groupby("zone").size()
        return table[table.zone.isin(counts.index[counts >= 15][::EVERY])]

    def opposite(self) -> "Side":
        return self._replace(sign=-self.sign, is_even=not self.is_even)


TRAINED_ON = {
    "north to south": Side("lat", 1, 39.0, True),
    "south to north": Side("lat", -1, 39.5, False),
    "west to east": Side("lon", -1, -88.5, False),
    "east to west": Side("lon", 1, -89.0, True),
}


def fall_with_no_yields(table: pd.DataFrame, weather: Path, data: dict[str, Any], **predictor: Any) -> float:
    """The contracts see only where the zones lie. They are priced again on the table's periods, and scored there."""
    zones = table[["zone", "lat", "lon"]].drop_duplicates("zone")
    run = diffins.train(zones, weather, data=data, predictor={"name": "pretrained", **predictor})
    paid = run.pay(weather, accept_extremes=True).astype({"period": int})
    wide = table.merge(paid, on=["zone", "period"]).dropna(subset="payout").pivot(index="zone", columns="period")
    loss, payouts = (np.ma.masked_invalid(wide[name].to_numpy(float)) for name in ("loss", "payout"))
    expected = np.asarray(payouts.mean(axis=1))
    premium = expected * (1 + 0.15 * measures.capital(payouts) / expected.sum())
    return 1 - (measures.cvar(loss - payouts, 0.2) + premium).mean() / measures.cvar(loss, 0.2).mean()


def with_losses(rows: pd.DataFrame) -> pd.DataFrame:
    trend = np.polyval(np.polyfit(rows.period, rows["yield"], 1), rows.period)
    return rows.assign(loss=np.clip(1 - rows["yield"] / trend, 0, 1))


def splits(folder: Path) -> None:
    corn = pd.read_parquet(folder / "us_corn.parquet").rename(columns={"county": "zone", "year": "period"})
    crops = {"corn": corn, "soybeans": pd.read_parquet(folder / "panels/us_soybeans.parquet")}
    stations = pd.read_csv(folder / "dated/us_stations.csv")
    crops = {
        name: near_a_station(table[["zone", "period", "yield", "lat", "lon"]], stations)
        for name, table in crops.items()
    }
    seen = on_stations(folder, ["04-01", "09-30"], YIELDS | {"extra_weather": False})
    unseen = on_stations(folder, ["04-01", "09-30"], {"coordinates": ["lat", "lon"]})

    def fall(side: Side, method: str) -> float:
        panels = {name: seen | {"table": side.rows(table)} for name, table in crops.items()}
        others = [side.opposite().rows(table).groupby("zone") for table in crops.values()]
        others = [pd.concat(with_losses(rows) for _, rows in zones) for zones in others]
        with tempfile.TemporaryDirectory() as scratch:
            checkpoint = str(diffins.pretrain(panels, method=method, out=Path(scratch) / "checkpoint"))
            return np.mean([fall_with_no_yields(table, **unseen, checkpoint=checkpoint) for table in others])

    show("split", "least squares alone", "ending on the insurance objective", header=True)
    rows = {name: [fall(side, method) for method in ("two_stage", "joint")] for name, side in TRAINED_ON.items()}
    for name, row in (rows | {"mean": np.mean(list(rows.values()), axis=0)}).items():
        show(name, *map(percent, row))


def argentina(folder: Path) -> None:
    weather = folder / "abroad/argentina_daily.parquet"
    data = {"date": "date", "season": ["10-01", "03-31"], "features": ["tmax", "tmin", "rain"]}
    data |= {"coordinates": ["lat", "lon"], "weather_zone": "station"}
    data["stations"] = folder / "abroad/argentina_stations.csv"
    show("crop", "years", "`regional`", "`pretrained`", "`pretrained`, with no yields", header=True)
    for crop in ("soybeans", "maize"):
        whole = pd.read_parquet(folder / f"abroad/argentina_{crop}.parquet").drop(columns="yield")
        for first in (2004, 1975):
            table = whole[whole.period >= first]
            runs = (diffins.train(table, weather, data=data, predictor=each) for each in ("regional", "pretrained"))
            falls = [run.metrics["held_out"]["risk_reduction"] for run in runs]
            falls.append(fall_with_no_yields(table, weather, data))
            show(crop, f"{first}–{table.period.max()}", *map(percent, falls))


if __name__ == "__main__":
    run_parts(__doc__, splits, argentina)
