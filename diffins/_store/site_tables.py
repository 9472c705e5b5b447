"""The measured sites of a run under `predictor=area`, and their threshold yields."""

import numpy as np
import pandas as pd

from .._data.panel import Panel
from .._model import Index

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
