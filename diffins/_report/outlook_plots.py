"""The figures of an outlook."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .._paying.outlook import Outlook
from .figures import BLUE, GREY, figure, plain, svg
from .run_plots import maps

_MOST_BARS = 40


def plots(outlook: Outlook, coordinates: np.ndarray | None) -> dict[str, bytes]:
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
