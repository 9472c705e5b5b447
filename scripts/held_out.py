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
    "predictor.ceiling=1": {"predictor": {"ceiling": 1}},
    "method=two_stage predictor.ceiling=0.75": {"method": "two_stage", "predictor": {"ceiling": 0.75}},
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
    return diffins.compare(table, data=data, **settings)


def show(*cells: str, header: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + header * ("\n" + "|---" * len(cells) + "|"), flush=True)


def cell(row: Any) -> str:
    return f"{row.risk_reduction:.1%} ({row.share_worse_off:.0%})".replace("-", "−")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    methods = ["strike", "lp", "two_stage", "joint"]
    show("panel", "zones", *methods, "joint's premium", header=True)
    for name in options.only:
        rows = compared(options.folder, name)
        for _, part in rows.groupby(np.cumsum(rows.method == "none")):
            found = {row.method: row for row in part.itertuples()}
            label = name if part.index[0] == 0 else f"{name}, sample"
            cells = (cell(found[method]) if method in found else "" for method in methods)
            show(label, f"{found['joint'].zones:,}", *cells, f"{found['joint'].mean_premium:.3f}")
    print()
    names = [name for name in ABLATED if name in options.only]
    show("setting", *names, header=True)
    for label, settings in ABLATIONS.items():
        only = {"methods": settings.get("method", "joint")}
        show(f"`{label}`", *(cell(compared(options.folder, name, compare=only, **settings).iloc[1]) for name in names))


if __name__ == "__main__":
    main()
