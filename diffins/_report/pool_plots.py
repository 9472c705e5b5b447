"""Surplus, survival and deficit over the years, for each family of models."""

from typing import Any

import pandas as pd
from matplotlib.ticker import PercentFormatter

from .._pool.models import COVERS, FAMILIES
from .figures import BLUE, GREY, ORANGE, figure, svg
from .templating import number

_LABELS = {
    "surplus": ("mean_surplus", "mean surplus, and 5–95%"),
    "survival": ("survival", "chance of no ruin so far"),
    "deficit": ("deficit_at_ruin", "mean discounted deficit at ruin"),
}


def plots(years: pd.DataFrame) -> dict[str, bytes]:
    return {f"{name}.svg": _plot(years, *words) for name, words in _LABELS.items()}


def _plot(years: pd.DataFrame, column: str, label: str) -> bytes:
    plot, axes = figure(columns=len(FAMILIES))
    for axis, (family, models) in zip(axes, FAMILIES.items(), strict=True):
        for model, cover, colour in zip(models, COVERS, (BLUE, ORANGE, GREY), strict=True):
            _draw(axis, years[years["model"] == model], column, f"{model}: {cover}", colour)
        axis.set_title(family, fontsize=10)
        axis.set_xlabel("year")
        axis.yaxis.set_major_formatter(PercentFormatter(1) if column == "survival" else lambda y, _: number(y))
        axis.legend(fontsize=8, frameon=False)
    axes[0].set_ylabel(label)
    return svg(plot)


def _draw(axis: Any, rows: pd.DataFrame, column: str, label: str, colour: str) -> None:
    axis.plot(rows["year"], rows[column], color=colour, label=label, marker="o" if len(rows) == 1 else None)
    if column == "mean_surplus":
        axis.fill_between(rows["year"], rows["surplus_p5"], rows["surplus_p95"], color=colour, alpha=0.15, linewidth=0)
    if column == "survival":
        axis.set_ylim(0, 1.02)
