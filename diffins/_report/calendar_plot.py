"""The learned covers on the season's calendar, and where each fold put them."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._evaluation.season_response import CHANGES
from .._reading.calendar import LEAP_YEAR
from .._reading.layout import Layout
from .figures import BLUE, GREY, ORANGE, figure, plain


def calendar_plot(layout: Layout, covers: list[dict], by_fold: list[list[dict]]) -> Figure | None:
    names = list(dict.fromkeys(cover["name"] for chosen in (covers, *by_fold) for cover in chosen))
    if not names:
        return None
    slots = layout.calendar.slots

    def span(cover: dict[str, Any], start: str = "from", end: str = "to") -> tuple[int, int]:
        return layout.calendar.days_before(cover[start]), layout.calendar.days_before(cover[end]) + 1

    plot, (axis,) = figure(height=1.0 + 0.62 * len(names))
    for cover in covers:
        row, unit = names.index(cover["name"]) - 0.22, layout.unit_of(cover["variable"])
        axis.hlines(row, *span(cover, "earliest", "latest"), color=BLUE, linewidth=1)
        axis.hlines(row, *span(cover), color=BLUE, linewidth=11)
        label = f"{cover['threshold']:g} {unit}".strip()
        axis.text(
            np.mean(span(cover)),
            row,
            label,
            ha="center",
            va="center",
            color="white",
            fontsize=8,
            bbox={"color": BLUE, "pad": 0.5},
        )
    for number, chosen in enumerate(by_fold):
        for cover in chosen:
            axis.hlines(
                names.index(cover["name"]) + 0.02 + 0.42 * number / len(by_fold),
                *span(cover),
                color=GREY,
                linewidth=1.5,
            )

    def label_of(name: str) -> str:
        folds = sum(any(cover["name"] == name for cover in chosen) for chosen in by_fold)
        return plain(name) + (f"\nin {folds} of {len(by_fold)} folds" if by_fold else "")

    axis.set_yticks(range(len(names)), list(map(label_of, names)), fontsize=9)
    if layout.own_seasons:
        axis.set_xlabel("days from the start of each zone's season")
    else:
        firsts = np.flatnonzero(LEAP_YEAR[slots].day == 1)
        axis.set_xticks(firsts, [f"1 {name[:3]}" for name in LEAP_YEAR[slots[firsts]].month_name()])
    axis.set(xlim=(0, len(slots)), ylim=(len(names) - 0.5, -0.5))
    axis.grid(axis="x", linewidth=0.4)
    return plot


def response_plot(layout: Layout, response: np.ndarray, first_steps: np.ndarray) -> Figure:
    """`response` has a row for each of the `CHANGES`: two of heat, then two of water."""
    plot, axes = figure(columns=2, sharey=True)
    for number, (label, rises) in enumerate(zip(CHANGES, response, strict=True)):
        axes[number // 2].plot(rises, "o-", color=BLUE if number % 2 else ORANGE, label=label)
    for axis, title in zip(axes, ("Heat", "Water"), strict=True):
        axis.axhline(0, color=GREY, linewidth=0.6)
        axis.set_xticks(range(len(first_steps)), list(map(layout.calendar.month_day, first_steps)), fontsize=8)
        axis.set(title=title, xlabel="first day of the part that is changed")
        axis.legend()
    axes[0].set_ylabel("rise in the predicted loss")
    return plot
