"""The figures of sweeps, pool studies and outlooks."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .._paying.outlook import Outlook
from .._pool.models import COVERS, FAMILIES
from .._store.folder import Part, Study
from .figures import BLUE, GREY, ORANGE, figure, plain, svg
from .run_plots import maps
from .templating import number

_MOST_IN_A_LEGEND, _MOST_BARS = 10, 40


def sweep_study(title: str, rows: pd.DataFrame, keys: Sequence[str], notes: list[str]) -> Study:
    """`keys` are the columns of the settings that were varied."""
    done = rows.dropna(subset="train_objective")
    varied = [key for key in keys if done[key].nunique() > 1]
    plots = {f"against {re.sub(r'[^A-Za-z0-9_.]', '_', key)}.svg": _against(done, key, varied) for key in varied}
    remark = "The best held-out figure of many is itself a little too good. Confirm it on later periods."
    caveats = " ".join(rows["caveat"].dropna().unique()) if "caveat" in rows else ""
    tables, notes = [Part("sweep", "Every setting", rows)], [*idle_in_sweep(rows, keys), remark, *notes]
    return Study(title, tables, notes, plots | {"frontier.svg": _frontier(done)}, summary=caveats)


def idle_in_sweep(rows: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """A note for each setting whose values all gave the same figures."""
    rows, notes = rows.dropna(subset="train_objective"), []
    for key in keys:
        lines = [line for _, line in _lines(rows, key, keys) if line[key].nunique() > 1]
        figures = [line.filter(regex="^(held_out|train)_").to_numpy(float) for line in lines]
        if lines and all(np.allclose(each, each[0], rtol=1e-7, atol=0, equal_nan=True) for each in figures):
            why = " Nothing in this fit is random, so seeds say nothing of its doubt." if key == "seed" else ""
            notes.append(f"Varying {key} changed nothing: all its values gave the same figures.{why}")
    return notes


def _lines(rows: pd.DataFrame, key: str, keys: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows that differ only in `key`, with the other settings' values as a label."""
    others = [other for other in keys if other != key]
    labels = [", ".join(f"{other}={row[other]}" for other in others) for row in rows.to_dict("records")]
    return [(str(label), line) for label, line in rows.groupby(np.array(labels), sort=False)]


def _against(rows: pd.DataFrame, key: str, keys: Sequence[str]) -> bytes:
    plot, (axis,) = figure(height=3.6)
    part, numbers = "held_out" if "held_out_objective" in rows else "train", pd.to_numeric(rows[key], errors="coerce")
    if is_numeric := bool(numbers.notna().all()):
        rows = rows.assign(position=numbers)
    else:
        position, names = pd.factorize(rows[key].astype(str), sort=True)
        rows = rows.assign(position=position)
        axis.set_xticks(range(len(names)), list(map(plain, names)))
    lines = _lines(rows.sort_values("position"), key, keys)
    for label, line in lines:
        style = "o-" if is_numeric else "o"
        axis.plot(line["position"], 100 * line[f"{part}_risk_reduction"], style, label=plain(label, 80))
    axis.set(xlabel=plain(key, 80), ylabel=f"{'held-out' if part == 'held_out' else 'in-sample'} fall in risk, %")
    if 1 < len(lines) <= _MOST_IN_A_LEGEND:
        axis.legend()
    return svg(plot)


def _frontier(result: pd.DataFrame) -> bytes:
    plot, (axis,) = figure(height=4)
    for part, label, colour in (("train", "in sample", GREY), ("held_out", "held out", BLUE)):
        if f"{part}_objective" in result:
            premium, fall = result[f"{part}_mean_premium"], 100 * result[f"{part}_risk_reduction"]
            axis.plot(premium, fall, "o", color=colour, label=label)
    axis.set(xlabel="mean premium rate", ylabel="fall in risk, %", title="Protection against premium")
    axis.legend()
    return svg(plot)


def benchmark_plot(rows: pd.DataFrame, reference: str) -> bytes:
    place, tasks = pd.factorize(rows["task"])
    plot, (falls, leads) = figure(columns=2, height=1.5 + 0.25 * len(tasks), sharey=True)
    for order, (method, own) in enumerate(rows.assign(place=place).groupby("method", sort=False)):
        height, colour = own["place"] + 0.6 * order / rows["method"].nunique() - 0.2, f"C{order}"
        falls.plot(own["risk_reduction"], height, "o", color=colour, markersize=4, label=plain(str(method)))
        if method != reference:
            leads.plot(own["lead"], height, "o", color=colour, markersize=4)
            leads.hlines(height, own["lead_low"], own["lead_high"], color=colour)
    falls.plot(rows["best_fall"], place, "|", color="black", label="the best possible")
    falls.set_yticks(range(len(tasks)), tasks, fontsize=8)
    for axis, label in ((falls, "held-out fall in risk"), (leads, f"lead over {plain(reference)}, and 95% interval")):
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.set(xlabel=label, ylim=(len(tasks), -1))
        axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    plot.legend(frameon=False, ncols=4, loc="outside upper right")
    return svg(plot)


_LABELS = {
    "surplus": ("mean_surplus", "mean surplus, and 5–95%"),
    "survival": ("survival", "chance of no ruin so far"),
    "deficit": ("deficit_at_ruin", "mean discounted deficit at ruin"),
}


def pool_plots(years: pd.DataFrame) -> dict[str, bytes]:
    return {f"{name}.svg": _plot(years, *words) for name, words in _LABELS.items()}


def _plot(years: pd.DataFrame, column: str, label: str) -> bytes:
    plot, axes = figure(columns=len(FAMILIES))
    for axis, (family, models) in zip(axes, FAMILIES.items(), strict=True):
        for model, cover, colour in zip(models, COVERS, (BLUE, ORANGE, GREY), strict=True):
            rows, marker = years[years["model"] == model], "o" if years["year"].max() == 1 else None
            axis.plot(rows["year"], rows[column], color=colour, label=f"{model}: {cover}", marker=marker)
            if column == "mean_surplus":
                low, high = rows["surplus_p5"], rows["surplus_p95"]
                axis.fill_between(rows["year"], low, high, color=colour, alpha=0.15, linewidth=0)
        if column == "survival":
            axis.set_ylim(0, 1.02)
        axis.set_title(family, fontsize=10)
        axis.set_xlabel("year")
        axis.yaxis.set_major_formatter(PercentFormatter(1) if column == "survival" else lambda y, _: number(y))
        axis.legend(fontsize=8, frameon=False)
    axes[0].set_ylabel(label)
    return svg(plot)


def outlook_plots(outlook: Outlook, coordinates: np.ndarray | None) -> dict[str, bytes]:
    zones = outlook.zones
    if coordinates is None:
        where = {"the zones with the largest expected payouts.svg": svg(_bars(outlook))}
    else:
        payout = zones["expected"].to_numpy(), "expected payout", {"cmap": "YlOrRd", "vmin": 0}
        chance = zones["chance"].to_numpy(), "chance of paying", {"cmap": "Blues", "vmin": 0, "vmax": 1}
        where = {"map.svg": svg(maps(coordinates, [payout, chance]))}
    return {"how the outlook has moved.svg": svg(_fan(outlook))} | where


def _fan(outlook: Outlook) -> Figure:
    plot, (axis,) = figure(height=3.6)
    dates, years = outlook.portfolio, outlook.years.sort_values("payout")
    place = np.arange(len(dates))
    axis.fill_between(place, dates["low"], dates["high"], color=BLUE, alpha=0.2, linewidth=0, label="8 seasons in 10")
    axis.plot(place, dates["expected"], "o-", color=BLUE, label="expected")
    now, end = dates["expected"].iloc[-1], place[-1] + 2
    for payout in years["payout"]:
        axis.plot([place[-1], end], [now, payout], color=GREY, linewidth=0.6, alpha=0.6)
    axis.plot([], [], color=GREY, linewidth=0.6, label="if the rest is as in one past year")
    if years["payout"].nunique() > 1:
        for period, payout in years.iloc[[0, -1]].to_numpy():
            axis.annotate(f" {plain(period)}", (end, payout), va="center", fontsize=9)
    axis.set_xticks([*place, end], [*dates["as_of"], "season's end"], fontsize=9)
    axis.set(xlabel="with the weather known up to", ylabel="portfolio payout, of the sum insured", ylim=(0, None))
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    plot.legend(frameon=False, ncols=3, loc="outside upper right")
    return plot


def _bars(outlook: Outlook) -> Figure:
    zones = outlook.zones.nlargest(_MOST_BARS, "expected")[::-1]
    plot, (axis,) = figure(height=1 + 0.22 * len(zones))
    axis.hlines(range(len(zones)), zones["low"], zones["high"], color=BLUE, alpha=0.3, linewidth=6)
    axis.plot(zones["expected"], range(len(zones)), "o", color=BLUE)
    axis.set_yticks(range(len(zones)), list(map(plain, zones["zone"])), fontsize=9)
    axis.set_xlabel("expected payout, and the range of 8 seasons in 10")
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    return plot
