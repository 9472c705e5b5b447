"""Rebuild the held-out tables of docs/held-out.md: python scripts/held_out.py DATA_FOLDER [--only NAME ...]"""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np

import diffins

COUNTIES = {"zone": "county", "period": "year", "coordinates": ["lat", "lon"]}
CORN = COUNTIES | {"features": ["rain_*", "temp_*", "moisture_*"]}
YIELDS = {"crop_yield": "yield", "exposure": "acres"}
THOMPSON = {"zone": "state", "period": "year", "features": ["rain*", "temp*"]}
KENYA = {"zone": "sublocation", "period": ["year", "season"], "loss": "mortality_rate"}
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
    "hundred_zones": ("hundred_zones.parquet", {}),
    "thousand_zones": ("thousand_zones.parquet", {}),
    "built_in": (None, {}),
    "noise": (None, {"features": ["rain_*", "heat_*"]}),
}
ABLATED = ("us_corn_complete", "illinois_corn", "illinois_prism", "kenya_livestock", "built_in")
ABLATIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "contract.limit=fixed": {"contract": {"limit": "fixed"}},
    "predictor.ceiling=0.75": {"predictor": {"ceiling": 0.75}},
    "pricing=loading": {"pricing": "loading"},
    "predictor=linear": {"predictor": "linear"},
    "predictor=mlp": {"predictor": "mlp"},
    "contract.pooling=0": {"contract": {"pooling": 0}},
    "contract.withdraw=false": {"contract": {"withdraw": False}},
}


def compared(folder: Path, name: str, **settings: Any) -> Any:
    file, data = PANELS[name]
    table: Any = folder / file if file else None
    if name == "noise":
        table = diffins.synthetic_portfolio()
        table["loss"] = diffins.synthetic_portfolio(seed=1)["loss"].to_numpy()
    if name.endswith("_zones"):
        settings["predictor"] = "given"
    return diffins.compare(table, data=data, evaluate={"resamples": 20}, **settings)  # no interval is shown


def show(*cells: str, header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + header * ("\n" + "|---" * len(cells) + "|"), flush=True)


def percent(value: float) -> str:
    return f"{value:z.1%}".replace("-", "−")


def cell(row: Any) -> str:
    return f"{percent(row.risk_reduction)} ({row.share_worse_off:.0%})"


def methods_table(folder: Path, names: list[str]) -> None:
    methods, at_equal_cost = ["strike", "baseline", "lp", "two_stage", "joint"], []
    show("panel", "zones", *methods, header=True)
    for name in names:
        rows = compared(folder, name)
        for _, part in rows.groupby(np.cumsum(rows.method == "none")):
            found = {row.method: row for row in part.itertuples()}
            label, chosen = name if part.index[0] == 0 else f"{name}, sample", [found.get(each) for each in methods]
            cells = (f"{cell(row)} at {row.mean_premium:.1%}" if row else "" for row in chosen)
            show(label, f"{found['joint'].zones:,}", *cells)
            falls = (percent(row.risk_reduction_at_equal_cost) if row else "" for row in chosen)
            at_equal_cost.append((label, percent(found["joint"].equal_cost), *falls))
    print()
    show("panel", "equal cost", *methods, header=True)
    for cells in at_equal_cost:
        show(*cells)


def ablation_table(folder: Path, names: list[str]) -> None:
    names = [name for name in ABLATED if name in names]
    show("setting", *names, header=True)
    for label, settings in ABLATIONS.items():
        rows = (compared(folder, name, compare={"methods": "joint"}, **settings).iloc[1] for name in names)
        show(f"`{label}`", *map(cell, rows))


def main() -> None:
    tables = {"methods": methods_table, "ablation": ablation_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    for name in options.tables:
        tables[name](options.folder, options.only)
        print()


if __name__ == "__main__":
    main()
