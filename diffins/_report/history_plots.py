"""The figures of what a run takes from history: the yield trend, and the tail of the portfolio's payouts."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from .._data.panel import Panel
from .._runtime.arrays import fetch
from .figures import BLUE, GREY, ORANGE, figure, plain
from .run_plots import period_means

_LONGEST_RETURN = 500


def yields(panel: Panel, examples: np.ndarray) -> Figure:
    """For the whole portfolio, and for one of the example zones."""
    assert panel.yields is not None
    both = fetch((panel.yields, panel.trend_and_loss(np.ones(len(panel.periods), bool))[0]))
    series = {}
    for title, zones in (
        ("all zones", slice(None)),
        (plain(panel.zones[examples[len(examples) // 2]]), examples[[len(examples) // 2]]),
    ):
        weight = panel.weight[zones]
        means = period_means(
            weight, panel.exposure[zones] if len(weight) > 1 else np.ones(1), *(x[zones] for x in both)
        )
        series[title] = ~np.isnan(means[0]), means
    plot, axes = figure(columns=2, height=2.8)
    for axis, (title, (seen, (observed, trend))) in zip(axes, series.items(), strict=False):
        axis.plot(panel.times[seen], observed[seen], ".", color=GREY, rasterized=seen.sum() > 300)
        for season in np.unique(panel.season[seen]):
            own = seen & (panel.season == season)
            axis.plot(panel.times[own], trend[own], color=BLUE)
        axis.set_title(title, fontsize=10)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0].set_ylabel("yield")
    return plot


def return_periods(figures: dict[str, np.ndarray]) -> Figure:
    plot, (axis,) = figure(height=2.8)
    for kind, style, colour in (("simulated", "-", BLUE), ("observed", "o", ORANGE)):
        if f"{kind}_payouts" in figures:
            rates, chance = (figures[f"{kind}_{name}"][figures[f"{kind}_chance"] > 0] for name in ("payouts", "chance"))
            order = np.argsort(-rates)
            period = 1 / np.cumsum(chance[order])
            shown = period <= _LONGEST_RETURN
            axis.plot(
                period[shown],
                rates[order][shown],
                style,
                color=colour,
                markersize=4,
                label=kind,
                rasterized=len(rates) > 300,
            )
    axis.set(xscale="log", xlabel="reached once in this many periods", ylabel="portfolio payout rate")
    axis.set_xticks([1, 2, 5, 10, 20, 50, 100, 200, _LONGEST_RETURN])
    axis.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axis.minorticks_off()
    axis.legend(frameon=False)
    return plot
