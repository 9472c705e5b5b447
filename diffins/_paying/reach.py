"""Which days of which variables a run's payouts read, and what weather a gap in them may hide."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from .._common.arrays import ratio
from .._data.dated.series import GapFilling
from .._model.sheet.sheet import Sheet
from .._reading.layout import DRY_RUN
from .._store.run import StoredRun

BySite = Float[np.ndarray, "sites measured steps"]


def steps_read(run: StoredRun) -> Bool[np.ndarray, "sites measured steps"]:
    """Those in the covers' windows. An index that has monthly summaries or a network reads the whole season."""
    index, layout, sites = run.design.index, run.outcomes.layout, run.labels["sites"]
    assert layout is not None
    steps, covers = np.arange(layout.calendar.steps), index.covers
    read = np.zeros((len(sites), len(layout.measured), len(steps)), bool)
    if not covers or covers.with_summaries or index.measured or index.transform.reads_series:
        return read | (steps <= layout.last_steps(sites))[:, None]
    for number, cover in enumerate(covers.kept):
        terms = covers.terms if isinstance(covers, Sheet) else cover
        first, last = (x[:, number] if isinstance(covers, Sheet) else x for x in (terms.first, terms.last))
        name, rows = layout.variables[cover.variable], [cover.variable]
        if name not in layout.measured:  # it runs on from the season's first day
            sources = [layout.rain] if name == DRY_RUN else [layout.tmax, layout.tmin, layout.rain]
            first, rows = 0 * first, [layout.measured.index(source or "") for source in sources]
        read[:, rows] |= ((steps >= first[:, None]) & (steps <= last[:, None]))[:, None]
    return read


class Climate(NamedTuple):
    normal: BySite
    lowest: BySite  # on record, at about that time of year. For rain it is none at all
    highest: BySite


def climate_of(run: StoredRun) -> Climate:
    panel, layout = run.panel.record, run.panel.layout
    assert panel.series is not None and layout is not None
    series, days = panel.series.host[..., : len(layout.measured), :], layout.days(panel.sites, panel.times.astype(int))
    is_known = panel.observed.host[..., None, None] & (days[panel.site % len(days)][..., None, :] > 0)
    normal = ratio(panel.by_site(np.sum(series * is_known, axis=2)), panel.by_site(is_known.sum(axis=2)))
    lowest, highest = np.full((2, *normal.shape), np.inf) * np.reshape([1, -1], (2, 1, 1, 1))
    np.minimum.at(lowest, panel.site, series.min(axis=2, where=is_known, initial=np.inf))
    np.maximum.at(highest, panel.site, series.max(axis=2, where=is_known, initial=-np.inf))
    around = 2 * GapFilling.reach[layout.calendar.step] + 1
    lowest, highest = minimum_filter1d(lowest, around), maximum_filter1d(highest, around)
    lowest[:, np.array(layout.measured) == layout.rain] = 0.0
    return Climate(normal, lowest, highest)
