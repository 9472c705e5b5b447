"""The figures of a run's page, and of a comparison's."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter, ScalarFormatter

from .._common.arrays import ratio
from .._data.panel import Panel
from .._evaluation.drivers import CHANGES
from .._model import Contracts
from .._reading.calendar import LEAP_YEAR
from .._reading.layout import Layout
from .._runtime import fetch
from .._store.run import Cells
from .figures import BLUE, GREY, ORANGE, figure, plain
from .templating import number as in_digits

_MOST_LABELS, _MOST_BARS, _LONGEST_RETURN = 14, 16, 500
_MOST_CELLS = 5_000_000  # beyond this, evenly spaced zones draw the same curve
_MOST_DOTS = 50_000  # and the same cloud


def outline(contracts: Contracts, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each zone's payout between two predicted losses."""
    corners = np.column_stack([low, contracts.trigger, contracts.knots, contracts.exit, high])
    corners = np.sort(np.clip(corners, low[:, None], high[:, None]), axis=1)
    return corners, contracts.payout(corners)


def curves(cells: Cells, contracts: Contracts, zones: np.ndarray, names: list[str], fall: np.ndarray) -> Figure:
    plot, axes = figure(columns=3, rows=-(-len(zones) // 3), height=2.6)
    for axis in axes[len(zones) :]:
        axis.set_visible(False)
    for axis, zone in zip(axes, zones, strict=False):
        counted = cells.weight[zone] > 0
        predicted, loss = cells.predicted[zone][counted], cells.loss[zone][counted]
        axis.plot(predicted, loss, ".", color=GREY, alpha=0.7, label="observed loss", rasterized=len(loss) > 300)
        if len(loss):
            corners = outline(contracts.take(np.array([zone])), predicted.min()[None], predicted.max()[None])
            axis.plot(corners[0][0], corners[1][0], color=BLUE, label="payout")
        change = "" if np.isnan(fall[zone]) else f": risk {-fall[zone]:+z.0%}"
        axis.set_title(plain(names[zone], 22) + change, fontsize=10)
        axis.locator_params(nbins=5)
    axes[0].legend(frameon=False, fontsize=8)
    plot.supxlabel("predicted loss", fontsize=10)
    return plot


def net_loss(panel: Panel, cells: Cells, premium: np.ndarray, before: np.ndarray, after: np.ndarray) -> Figure:
    plot, (tail, zones) = figure(columns=2, height=3.6)
    some = slice(None, None, -(-cells.loss.size // _MOST_CELLS))
    weight, loss, payout = cells.weight[some], cells.loss[some], cells.payout[some]
    weight = ratio(weight * panel.exposure[some, None, None], weight.sum(axis=(1, 2), keepdims=True))
    counted, net = weight > 0, loss + premium[some, None, None] - payout
    for values, label, colour in ((loss, "without cover", ORANGE), (net, "with cover, premium paid", BLUE)):
        mass, edges = np.histogram(values[counted], 400, weights=weight[counted])
        tail.plot(edges[:-1], np.cumsum(mass[::-1])[::-1] / mass.sum(), color=colour, label=label)
    tail.set(xlabel="net loss", ylabel="chance of this loss or worse", yscale="log", ylim=(0.005, 1.05))
    tail.set_yticks([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1])
    tail.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    tail.legend(frameon=False)
    before, after = _thinned(before), _thinned(after)
    style = {"s": _marker_area(len(before), 25), "linewidths": 0, "alpha": 0.7, "rasterized": len(before) > 300}
    zones.scatter(before, after, c=np.where(after > before, ORANGE, BLUE), **style)
    zones.axline((np.nanmean(before),) * 2, slope=1, color="black", linewidth=0.6)
    zones.set(xlabel="each zone's risk without cover", ylabel="its risk with cover")
    return plot


def period_means(weight: np.ndarray, exposure: np.ndarray, *cells: np.ndarray) -> list[np.ndarray]:
    """Give each period's mean by exposure, over the zones that are present. NaN where none is."""
    share = ratio(weight, weight.sum(axis=1, keepdims=True))
    share *= exposure[:, None, None]
    present = share.sum(axis=(0, 1))
    return [np.einsum("zut,zut->t", share, each) / np.where(present > 0, present, np.nan) for each in cells]


def by_period(panel: Panel, cells: Cells, premium: np.ndarray) -> Figure:
    plot, (axis,) = figure()
    loss, payout = period_means(cells.weight, panel.exposure, cells.loss, cells.payout)
    place, many = np.arange(len(loss)), len(loss) > 200
    if many:
        axis.vlines(place, 0, payout, color=BLUE, label="payout", rasterized=True)
    else:
        axis.bar(place, payout, color=BLUE, label="payout")
    if not np.isnan(loss).all():
        axis.plot(place, loss, ".", color=ORANGE, label="loss", rasterized=many)
    priced = np.isfinite(premium)
    mean_premium = np.average(premium[priced], weights=panel.exposure[priced])
    axis.axhline(mean_premium, color="black", linewidth=0.8, linestyle="--", label="premium")
    _name_periods(axis, panel.periods[: len(place)])
    axis.set_ylabel("per unit of exposure")
    plot.legend(frameon=False, ncols=3, loc="outside upper right")
    return plot


def _name_periods(axis: Any, periods: list[str]) -> None:
    ticks = range(0, len(periods), -(-len(periods) // _MOST_LABELS))
    labels = [plain(periods[tick], 14) for tick in ticks]
    axis.set_xticks(ticks, labels, rotation=30 * (max(map(len, labels)) > 5), fontsize=9)


def back_test(rows: pd.DataFrame) -> Figure:
    plot, (each, running) = figure(rows=2, height=2.0, sharex=True)
    edges = np.arange(len(rows) + 1) - 0.5
    each.stairs(rows["claims"], edges, fill=True, color=BLUE, label="claims")
    each.stairs(rows["premium"], edges, baseline=None, color=ORANGE, linewidth=1.5, label="premium, as quoted")
    running.plot(rows["running_result"].to_numpy(), color=BLUE)
    running.axhline(0, color="black", linewidth=0.6)
    for axis, label in ((each, "in the period"), (running, "running result")):
        axis.set_ylabel(label)
        axis.yaxis.set_major_formatter(lambda value, _: in_digits(value))
    _name_periods(running, rows["period"].tolist())
    plot.legend(frameon=False, ncols=2, loc="outside upper right")
    return plot


def places(panel: Panel, fall: np.ndarray, frequency: np.ndarray) -> Figure | None:
    if panel.coordinates is None:
        return None
    reach, zone = max(float(np.nanquantile(np.abs(fall), 0.98)), 0.01), panel.zone_of_site
    gain = fall[zone], "fall in risk", {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    return maps(panel.coordinates, [gain, (frequency[zone], "share of training periods paid", {"cmap": "viridis"})])


def sites(panel: Panel, table: pd.DataFrame, metrics: dict[str, Any]) -> Figure | None:
    """Draw where the sites lie, and the fall in risk against their number."""
    curve = pd.DataFrame(metrics.get("by_sites", []))
    if not (columns := ("lat" in table) + (not curve.empty)):
        return None
    plot, axes = figure(columns=columns, height=3.8)
    if "lat" in table and panel.coordinates is not None:
        layers = (panel.coordinates, "zone", 20, GREY), (table[["lat", "lon"]], "site", 50, ORANGE)
        for places, label, size, colour in layers:
            lat, lon = _thinned(np.asarray(places, float)).T
            axes[0].scatter(lon, lat, _marker_area(2 * len(lat), size), colour, label=label, rasterized=len(lat) > 300)
        _as_a_map(axes[0], lat)
        axes[0].legend(frameon=False)
    if not curve.empty:
        axes[-1].semilogx(curve["sites"], curve["risk_reduction"], "o-", color=BLUE)
        axes[-1].set_xticks(curve["sites"], curve["sites"])
        axes[-1].minorticks_off()
        axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
        axes[-1].set(xlabel="sites that are measured", ylabel="held-out fall in risk")
    return plot


def maps(coordinates: np.ndarray, layers: list[tuple[np.ndarray, str, Any]]) -> Figure:
    """Each layer has a share for each place, a label, and how to colour it."""
    lat, lon = _thinned(coordinates).T
    lon = lon % 360 if np.ptp(lon % 360) < np.ptp(lon) - 1e-6 else lon  # across the date line
    plot, axes = figure(columns=len(layers), height=4.2)
    for axis, (values, label, colours) in zip(axes, layers, strict=True):
        style = {"s": _marker_area(len(lat), 70), "edgecolors": GREY, "linewidths": 0.4 * (len(lat) < 500)}
        dots = axis.scatter(lon, lat, c=_thinned(values), rasterized=len(lat) > 300, **style, **colours)
        scale: dict[str, Any] = {"format": PercentFormatter(1), "ticks": MaxNLocator(4)}
        plot.colorbar(dots, location="bottom", label=label, shrink=0.8, aspect=35, **scale)
        _as_a_map(axis, lat)
    return plot


def _as_a_map(axis: Any, lat: np.ndarray) -> None:
    axis.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.2), "datalim")
    axis.set(xlabel="longitude", ylabel="latitude")


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[:: -(-len(points) // _MOST_DOTS)]


def _marker_area(points: int, most: float) -> float:
    return float(np.clip(14_000 / points, 1.0, most))


def drivers(names: list[str], figures: dict[str, np.ndarray]) -> Figure:
    importance = figures["importance"]
    order = np.argsort(importance)[-_MOST_BARS:]
    plot, (bars, lines) = figure(columns=2, height=max(3.0, 0.9 + 0.2 * len(order)))
    bars.barh(np.arange(len(order)), importance[order], 0.6, color=GREY)
    bars.set_yticks(np.arange(len(order)), [plain(names[feature], 28) for feature in order], fontsize=9)
    bars.set_xlabel("typical change in predicted loss when shuffled")
    bars.locator_params(axis="x", nbins=5)
    drawn = lines.plot(figures["shifts"], figures["response"].T)
    lines.legend(drawn, [plain(names[feature], 28) for feature in figures["shown"]], frameon=False, fontsize=8)
    lines.set(xlabel="standard deviations from the site's normal", ylabel="mean predicted loss")
    return plot


def training(history: np.ndarray) -> Figure:
    plot, axes = figure(columns=2, height=2.6)
    for axis, values, label in zip(axes, history.T, ("smoothed objective", "mean premium"), strict=False):
        axis.plot(np.arange(1, len(values) + 1), values, color=BLUE, marker="o" if len(values) == 1 else None)
        axis.set(xlabel="step", ylabel=label)
    return plot


def yields(panel: Panel, zone: int) -> Figure:
    """Plot the yields and their trend for the whole portfolio, and for one zone."""
    assert panel.yields is not None
    both = fetch((panel.yields, panel.trend_and_loss(np.ones(len(panel.periods), bool))[0]))
    whole = period_means(panel.weight, panel.exposure, *both)
    own = period_means(panel.weight[[zone]], np.ones(1), *(each[[zone]] for each in both))
    plot, axes = figure(columns=2, height=2.8)
    for axis, title, (observed, trend) in zip(axes, ("all zones", plain(panel.zones[zone])), (whole, own), strict=True):
        seen = ~np.isnan(observed)
        axis.plot(panel.times[seen], observed[seen], ".", color=GREY, rasterized=seen.sum() > 300)
        for season in np.unique(panel.season[seen]):
            in_season = seen & (panel.season == season)
            axis.plot(panel.times[in_season], trend[in_season], color=BLUE)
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
            look = {"color": colour, "markersize": 4, "rasterized": len(rates) > 300}
            axis.plot(period[shown], rates[order][shown], style, label=kind, **look)
    axis.set(xscale="log", xlabel="reached once in this many periods", ylabel="portfolio payout rate")
    axis.set_xticks([1, 2, 5, 10, 20, 50, 100, 200, _LONGEST_RETURN])
    axis.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axis.minorticks_off()
    axis.legend(frameon=False)
    return plot


def calendar(layout: Layout, metrics: dict[str, Any]) -> Figure | None:
    covers, by_fold = metrics["method"].get("covers", []), metrics.get("covers_by_fold", [])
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
        # A payout table has no one threshold.
        label = "" if cover["threshold"] is None else f"{cover['threshold']:g} {unit}".strip()
        look = {"color": "white", "fontsize": 8, "bbox": {"color": BLUE, "pad": 0.5}}
        axis.text(np.mean(span(cover)), row, label, ha="center", va="center", **look)
    for number, chosen in enumerate(by_fold):
        for cover in chosen:
            row = names.index(cover["name"]) + 0.02 + 0.42 * number / len(by_fold)
            axis.hlines(row, *span(cover), color=GREY, linewidth=1.5)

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


def response(layout: Layout, figures: dict[str, np.ndarray]) -> Figure:
    """The response has a row for each of the `CHANGES`: two of heat, then two of water."""
    dates = list(map(layout.calendar.month_day, figures["season_parts"]))
    plot, axes = figure(columns=2, sharey=True)
    for number, (label, rises) in enumerate(zip(CHANGES, figures["season_response"], strict=True)):
        axes[number // 2].plot(rises, "o-", color=BLUE if number % 2 else ORANGE, label=label)
    for axis, title in zip(axes, ("Heat", "Water"), strict=True):
        axis.axhline(0, color=GREY, linewidth=0.6)
        axis.set_xticks(range(len(dates)), dates, fontsize=8)
        axis.set(title=title, xlabel="first day of the part that is changed")
        axis.legend()
    axes[0].set_ylabel("rise in the predicted loss")
    return plot


def methods(rows: pd.DataFrame) -> Figure:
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
    return plot
