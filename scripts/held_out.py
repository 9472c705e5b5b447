"""Rebuild the held-out tables of docs/held-out.md: python scripts/held_out.py DATA_FOLDER [--only NAME ...]"""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import diffins

COUNTIES = {"zone": "county", "period": "year", "coordinates": ["lat", "lon"]}
CORN = COUNTIES | {"features": ["rain_*", "temp_*", "moisture_*"]}
YIELDS = {"crop_yield": "yield", "exposure": "acres"}
THOMPSON = {"zone": "state", "period": "year", "features": ["rain*", "temp*"]}
KENYA = {"zone": "sublocation", "period": ["year", "season"], "loss": "mortality_rate"}
DAILY = {"date": "date", "season": ["04-01", "09-30"], "weather_zone": "station", "features": ["tmax", "tmin", "rain"]}
CROP = {"crop_yield": "yield", "features": "x_*"}
EIGHT = ["spain_wheat", "us_soybeans", "us_winter_wheat", "canada_canola"]
EIGHT += ["spain_maize", "india_wheat", "india_cotton", "brazil_wheat"]
SYNTHETIC = ("hundred_zones", "thousand_zones", "built_in", "noise")
PANELS: dict[str, tuple[str | None, dict[str, Any]]] = {
    "us_corn_complete": ("us_corn_complete.parquet", CORN),
    "us_corn": ("us_corn.parquet", CORN | YIELDS),
    "illinois_corn": ("illinois_corn.csv", CORN | YIELDS),
    "illinois_prism": (
        "illinois_prism.parquet",
        COUNTIES | {"crop_yield": "yield", "features": ["ppt*", "t*", "vpd*"]},
    ),
    "kenya_livestock": ("kenya_livestock.csv", KENYA | {"features": ["rainfall", "ndvi_*"]}),
    "thompson_corn": ("thompson_cornsoy.txt", THOMPSON | {"crop_yield": "corn"}),
    "thompson_soy": ("thompson_cornsoy.txt", THOMPSON | {"crop_yield": "soy"}),
    "corn_belt": ("dated/corn_belt.parquet", COUNTIES | {"crop_yield": "yield"} | DAILY),
    **{
        name: (f"panels/{name}.parquet", CROP | ({} if "india" in name else {"coordinates": ["lat", "lon"]}))
        for name in EIGHT
    },
    "france_maize": ("abroad/france_maize.parquet", {"features": "x_*"}),
    "argentina_wheat": ("abroad/argentina_wheat.parquet", {"features": "x_*", "coordinates": ["lat", "lon"]}),
    "hundred_zones": ("hundred_zones.parquet", {}),
    "thousand_zones": ("thousand_zones.parquet", {}),
    "built_in": (None, {}),
    "noise": (None, {"features": ["rain_*", "heat_*"]}),
}
METHODS = ["strike", "baseline", "percentile", "lp", "two_stage", "joint"]
ABLATED = ("us_corn_complete", "illinois_corn", "illinois_prism", "us_winter_wheat", "canada_canola", "brazil_wheat")
ABLATIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "contract.limit=fixed": {"contract": {"limit": "fixed"}},
    "contract.pooling=0": {"contract": {"pooling": 0}},
    "contract.withdraw=false": {"contract": {"withdraw": False}},
    "pricing.scenarios=0": {"pricing": {"scenarios": 0}},
    "pricing.cross_fit=false": {"pricing": {"cross_fit": False}},
    "pricing=loading": {"pricing": "loading"},
    "predictor=linear": {"predictor": "linear"},
    "predictor=mlp": {"predictor": "mlp"},
    "data.trend=auto": {"trend": "auto"},
}


def compared(folder: Path, name: str, trend: str = "line", **settings: Any) -> pd.DataFrame:
    file, data = PANELS[name]
    table: Any = folder / file if file else None
    weather = folder / "dated/us_daily.parquet" if "date" in data else None
    data = data | ({"trend": trend} if "crop_yield" in data else {})
    data |= {"stations": folder / "dated/us_stations.csv"} if weather else {}
    if name == "noise":
        table = diffins.synthetic_portfolio()
        table["loss"] = diffins.synthetic_portfolio(seed=1)["loss"].to_numpy()
    if name.endswith("_zones"):
        settings["predictor"] = "given"
    return diffins.compare(table, weather, data=data, evaluate={"resamples": 20}, **settings)  # no interval is shown


def show(*cells: str, header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + header * ("\n" + "|---" * len(cells) + "|"), flush=True)


def percent(value: float) -> str:
    return f"{value:z.1%}".replace("-", "−")


def over_quote(row: Any) -> str:
    return f"{row.cost_over_quoted:.2f}" if row.mean_premium > 0.005 else ""  # else next to nothing is sold


def summary_table(results: dict[str, pd.DataFrame], methods: list[str]) -> None:
    show("over the real panels", *methods, header=True)
    falls = pd.DataFrame({name: rows.risk_reduction for name, rows in results.items()}).T.reindex(columns=methods)
    for label, names in (
        ("all", falls.index.difference(SYNTHETIC)),
        ("eight other crops", falls.index.intersection(EIGHT)),
    ):
        if len(names):
            own = falls.loc[names]
            show(f"mean, {label}", *map(percent, own.mean()))
            show(f"worst, {label}", *(f"{percent(own[each].min())} ({own[each].idxmin()})" for each in methods))


def methods_table(folder: Path, names: list[str], methods: list[str]) -> None:
    results = {}
    for name in names:
        rows = compared(folder, name, compare={"methods": methods})
        for number, part in rows.groupby(np.cumsum(rows.method == "none")):
            results[name if number == 1 else f"{name}, sample"] = part.set_index("method")
    summary_table({name: results[name] for name in names}, [each for each in methods if each != "lp"])

    print()
    show("panel", "zones", *methods, f"{methods[-1]}'s cost over quote", header=True)
    for label, rows in results.items():
        found = {row.Index: row for row in rows.itertuples()}
        falls = (
            f"{percent(row.risk_reduction)} ({row.share_worse_off:.0%}) at {row.mean_premium:.1%}" if row else ""
            for row in map(found.get, methods)
        )
        show(label, f"{found['none'].zones:,}", *falls, over_quote(found[methods[-1]]))
    print()
    show("panel", "equal cost", *methods, header=True)
    for label, rows in results.items():
        falls = (percent(rows.risk_reduction_at_equal_cost[each]) if each in rows.index else "" for each in methods)
        show(label, percent(rows.equal_cost.iloc[0]), *falls)


def ablation_table(folder: Path, names: list[str], _: list[str]) -> None:
    names = [name for name in ABLATED if name in names]
    show("setting", *names, header=True)
    for label, settings in ABLATIONS.items():
        rows = (compared(folder, name, compare={"methods": "joint"}, **settings).iloc[1] for name in names)
        show(
            f"`{label}`",
            *(percent(row.risk_reduction) + (over_quote(row) and f" ({over_quote(row)})") for row in rows),
        )


def main() -> None:
    tables = {"methods": methods_table, "ablation": ablation_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[each for each in METHODS if each != "lp"])
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    for name in options.tables:
        tables[name](options.folder, options.only, options.methods)
        print()


if __name__ == "__main__":
    main()
