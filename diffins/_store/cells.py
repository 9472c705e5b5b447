"""A run's losses, predictions and payouts, laid out as its panel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.panel import Panel


class Cells(NamedTuple):
    weight: np.ndarray  # (zones, units, periods), 0 where there is no figure
    loss: np.ndarray
    predicted: np.ndarray
    payout: np.ndarray


def held_out_cells(panel: Panel, rows: pd.DataFrame) -> Cells | None:
    """From the rows of held_out.csv."""
    if rows.empty:
        return None
    zone, slot = np.nonzero(panel.tally.has_rows)
    unit = pd.Index(panel.units).get_indexer(rows["unit"]) if panel.units else np.zeros(len(rows), int)
    site = pd.Index(panel.sites).get_indexer(rows.get("location", rows["zone"]))
    places = pd.MultiIndex.from_arrays([panel.site[zone, slot], panel.unit[zone, slot]])
    place = places.get_indexer(pd.MultiIndex.from_arrays([site, unit]))
    at = (zone[place], slot[place], pd.Index(panel.periods[: panel.period_count]).get_indexer(rows["period"]))
    cells = np.zeros((4, *panel.site.shape, panel.period_count))
    cells[:, *at] = panel.weight[at], rows["loss"], rows["predicted_loss"], rows["payout"]
    return Cells(*cells)
