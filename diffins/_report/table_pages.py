"""The pages of results that are mostly tables: a comparison, and a study."""

from typing import Any

import pandas as pd
from matplotlib.ticker import PercentFormatter

from .._reading.table import read_own_csv
from .._store import codec
from .._store.folder import Contents
from .figures import BLUE, GREY, figure, svg

_MOST_ROWS = 3_000


def comparison_page(contents: Contents) -> dict[str, Any]:
    table = read_own_csv(contents.read("comparison.csv"))
    rounds = [rows for _, rows in table.groupby((table["method"] == "none").cumsum())]
    return {
        "measure": codec.read_settings(contents, {}).problem.objective.label,
        "rounds": [{"rows": rows.to_dict("records"), "plot": _methods_plot(rows)} for rows in rounds],
    }


def _methods_plot(rows: pd.DataFrame) -> bytes:
    rows = rows[rows["method"] != "none"][::-1]
    plot, (fall, premium, capital) = figure(columns=3, height=1.2 + 0.35 * len(rows), sharey=True)
    fall.hlines(rows["method"], rows["risk_reduction_low"], rows["risk_reduction_high"], color=GREY)
    fall.plot(rows["risk_reduction"], rows["method"], "o", color=BLUE)
    fall.axvline(0, color="black", linewidth=0.6)
    fall.xaxis.set_major_formatter(PercentFormatter(1))
    fall.set_xlabel("held-out fall in risk, with 95% interval")
    for axis, column in ((premium, "mean_premium"), (capital, "required_capital")):
        axis.barh(rows["method"], rows[column], 0.5, color=GREY)
        axis.set_xlabel(column.replace("_", " "))
    for axis in (fall, premium, capital):
        axis.locator_params(axis="x", nbins=4)
    return svg(plot)


def study_page(contents: Contents) -> dict[str, Any]:
    captions = contents.json("metrics.json")["tables"]
    return {
        "tables": [
            table_for_page(read_own_csv(contents.read(name))) | {"name": name, "caption": caption}
            for name, caption in captions.items()
        ],
        "plots": {name.removesuffix(".svg"): contents.read(name) for name in contents.names if name.endswith(".svg")},
    }


def table_for_page(rows: pd.DataFrame) -> dict[str, Any]:
    """A column named `x_error` is shown as `±` beside `x`."""
    rows = rows.drop(columns="caveat", errors="ignore")  # it heads the page
    columns = [name for name in rows if not (name.endswith("_error") and name.removesuffix("_error") in rows)]
    return {"columns": columns, "rows": rows.head(_MOST_ROWS).to_dict("records"), "size": len(rows)}
