"""The tables that only some runs have: a term sheet's history and changes, and the measured sites."""

from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import count
from .._data.panel import Panel
from .._model import Index
from .._model.sheet.sheet import Sheet, by_season
from .._reading.layout import Layout

_TRIFLE = 1e-3
_CHANGE_COLUMNS = ["zone", "cover", "term", "before", "after", "paid_before", "paid_after", "seasons_flipped"]


def cover_column(number: int, name: str) -> str:
    return f"cover_{number + 1}_{name.replace(' ', '_')}"


class PastSeasons:
    """A sheet in every season that has weather. Arrays have zones and periods first."""

    def __init__(self, sheet: Sheet, panel: Panel) -> None:
        self.is_recorded, count = np.asarray(panel.record.observed.host.any(axis=1)), len(sheet.kept)
        self.values = by_season(sheet.values(panel.weather), panel, count)
        self.paid = np.nan_to_num(by_season(sheet.features(panel.weather), panel, count))
        self.sheet, self.panel, self.total = sheet, panel, sheet.total(self.paid)

    def odd_covers(self) -> list[str]:
        """Name the covers that are likely to hold a slip, such as a strike in other units or a limit for another sum
        insured.
        """
        most, pays = np.minimum(self.sheet.terms["limit"], self.sheet.cap[:, None]), self.paid > 0
        faults = {
            "never pays in the seasons on record": ~pays.any(axis=1),
            "pays in every season on record": (pays | ~self.is_recorded[..., None]).all(axis=1),
            f"can pay under {_TRIFLE:.1%} of the sum insured": most < _TRIFLE,
        }
        return [
            f"The cover {cover.name!r} {fault}, in {zones:,} of {count(len(most), 'zone')}. Check its terms and units."
            for fault, flags in faults.items()
            for cover, zones in zip(self.sheet.kept, np.sum(flags & (most > 0), axis=0), strict=True)
            if zones
        ]

    def history(self) -> pd.DataFrame:
        zone, period = np.nonzero(self.is_recorded)
        columns = {"zone": np.array(self.panel.zones)[zone], "period": np.array(self.panel.periods)[period]}
        columns["payout"] = self.total[zone, period]
        for number, cover in enumerate(self.sheet.kept):
            name = cover_column(number, cover.name)
            columns |= {name: self.values[zone, period, number], f"{name}_pays": self.paid[zone, period, number]}
        return pd.DataFrame(columns)


def changes(old: Sheet, after: PastSeasons) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each term that differs in each zone, and a summary for each cover.

    What is paid is a mean over the recorded seasons: the cover's own, or for the cap the whole sheet's.
    """
    new, panel = after.sheet, after.panel
    assert panel.layout is not None
    before, position = PastSeasons(old, panel), {cover.name: number for number, cover in enumerate(new.kept)}
    chance = ratio(weight := before.is_recorded * panel.period_weight, weight.sum(axis=1, keepdims=True))
    frames, summary = [], []

    def add(cover: str, terms: dict[str, Any], paid: tuple[np.ndarray, np.ndarray]) -> None:
        means, flipped = [np.vecdot(chance, each) for each in paid], np.sum((paid[0] > 0) != (paid[1] > 0), axis=1)
        differs = {term: pair[0] != pair[1] for term, pair in terms.items() if (pair[0] != pair[1]).any()}
        for term, flags in differs.items():
            columns = panel.zones, cover, term, *(each.astype(str) for each in terms[term]), *means, flipped
            frames.append(pd.DataFrame(dict(zip(_CHANGE_COLUMNS, columns, strict=True)))[flags])
        if differs:
            totals = (float(panel.insured.weighted(each)) for each in means)
            zones = int(np.any(list(differs.values()), axis=0).sum())
            figures = cover, ", ".join(differs), zones, *totals, int(flipped.sum())
            summary.append(dict(zip(("cover", "terms", "zones", *_CHANGE_COLUMNS[5:]), figures, strict=True)))

    for number, cover in enumerate(old.kept):
        own = _stated(old, number, panel.layout)
        if (now := position.get(cover.name)) is None:
            add(cover.name, {"limit": (own["limit"], 0 * own["limit"])}, (before.paid[..., number], 0 * before.total))
        else:
            terms = {term: (own[term], values) for term, values in _stated(new, now, panel.layout).items()}
            add(cover.name, terms, (before.paid[..., number], after.paid[..., now]))
    capped_as_before = old.total(after.paid)
    bounds = {key: [x.in_money(getattr(x, key) + 0 * x.cap) for x in (old, new)] for key in ("cap", "franchise")}
    add("all covers", bounds, (capped_as_before, after.total))
    paid, pays = before.total > 0, after.total > 0
    flips = {"paying_seasons": int(paid.sum()), "seasons_flipped": int(np.sum(paid != pays))}
    table = pd.concat(frames) if frames else pd.DataFrame(columns=_CHANGE_COLUMNS)
    return table, flips | {"covers": summary}


def _stated(sheet: Sheet, number: int, layout: Layout) -> dict[str, np.ndarray]:
    found = {}
    for key, values in sheet.of_cover(number).items():
        term = sheet.kept[number].steps.terms[key]
        if term.kind == "date":
            names = [layout.calendar.date_name(step, term.path[-1] == "to") for step in range(layout.calendar.steps)]
            values = np.array(names)[values.astype(int)]
        values = {"money": sheet.in_money, "count": lambda steps: steps + 1}.get(term.kind, np.asarray)(values)
        found[term.word if key in ("first", "last") else key] = values
    return found


_YEARS_AHEAD = 5


def yearly_thresholds(panel: Panel) -> pd.DataFrame:
    """Give each site's row of threshold yields, by season and year, and for some years ahead. Losses have none."""
    if panel.yields is None:
        return pd.DataFrame(index=range(len(panel.measured_sites.zones)))
    periods = pd.DataFrame({"season": panel.season, "time": panel.times})[: panel.period_count]
    last = periods.groupby("season", as_index=False).last()
    periods = pd.concat([periods, *(last.assign(time=last["time"] + 1 + n) for n in range(_YEARS_AHEAD))])
    levels = panel.thresholds_in(periods["time"].to_numpy(), periods["season"].to_numpy())
    names = np.array(panel.seasons or [""])[periods["season"]]
    return pd.DataFrame(levels, columns=pd.MultiIndex.from_arrays([names, np.floor(periods["time"]).astype(int)]))


def next_year(panel: Panel) -> int:
    return int(np.floor(panel.times.max())) + 1


def sites_table(panel: Panel, index: Index) -> pd.DataFrame:
    """List the sites that the contracts may read."""
    sites, nearest = panel.measured_sites, index.context["neighbours"]
    table = pd.DataFrame({"site": sites.names, "zone": sites.zones})
    if sites.coordinates is not None:
        table["lat"], table["lon"] = sites.coordinates.T
    table["periods"] = np.count_nonzero(panel.measured[:, 0, :, 0], axis=1)
    table["zones_served"] = np.bincount(nearest[index.context["neighbour_weights"] > 0], minlength=len(table))
    for (season, year), levels in yearly_thresholds(panel).items():
        if year == next_year(panel):
            table["_".join(filter(None, ("threshold", season)))] = levels
    return table.iloc[np.unique(nearest[nearest >= 0])]
