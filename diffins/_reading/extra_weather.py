"""Rows that have weather but no outcome. They tell a zone's normal weather, and what its cover will cost."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common.errors import count
from .table import Rows
from .table.labels import Labels
from .table.table import Table


def with_extra(rows: Rows, extra: Rows | None, notes: list[str]) -> Rows:
    """The rows, and after them those of `extra` that belong to their zones, units and seasons, with no outcome.

    `extra` must name every period of `rows`, so that it gives the order of all.
    """
    if extra is None:
        return rows
    zone, unit = extra.zone.positions_in(rows.zone.names), None
    usable = (zone >= 0) & ~np.isnan(extra.features).any(axis=1)
    if (lacking := (zone >= 0) & ~usable).any():
        notes.append(
            f"{extra.origin.name}: the price leaves out {count(int(lacking.sum()), 'season')} with no outcome and "
            f"incomplete weather: {extra.by_period(lacking)}."
        )
    if len(set(rows.seasons)) < len(rows.seasons):
        usable &= np.isin(extra.seasons, rows.seasons)[extra.period.codes]
    source = np.flatnonzero(usable)
    if rows.unit:  # weather that is given by zone serves each of its units
        own = pd.DataFrame({"zone": zone[source], "source": source})
        own = own.assign(unit=extra.unit.positions_in(rows.unit.names)[source]) if extra.unit else own
        own = own.merge(pd.DataFrame({"zone": rows.zone.codes, "unit": rows.unit.codes}).drop_duplicates())
        source, unit = own["source"].to_numpy(), Labels(np.r_[rows.unit.codes, own["unit"]], rows.unit.names)
    if not len(source):
        return rows
    period = Labels(np.r_[rows.period.positions_in(extra.period.names), extra.period.codes[source]], extra.period.names)
    used = np.bincount(period.codes, minlength=len(period.names)) > 0
    use = (
        f"weather of {count(len(source), 'row')} with no outcome is used for normals, premiums and capital. To leave "
        "it out, set data.extra_weather=false."
    )
    if told := [number for number, note in enumerate(notes) if "the outcome is missing" in note and use not in note]:
        notes[told[-1]] += f" The {use}"
    else:
        notes.append(f"{extra.origin.name}: the {use}")
    roles = {role: np.full(len(source), np.nan) for role in rows.roles}
    roles |= {"weight": extra.roles["weight"][source]} if "weight" in extra.roles else {}
    numbers = np.r_[rows.origin.row_numbers, np.full(len(source), -1)]
    return replace(
        rows,
        origin=Table(rows.origin.name, [], [], numbers, files=rows.origin.files),
        zone=Labels(np.r_[rows.zone.codes, zone[source]], rows.zone.names),
        unit=unit,
        period=period.take(np.ones(len(period.codes), bool)),
        times=extra.times[used],
        seasons=[season for season, is_used in zip(extra.seasons, used, strict=True) if is_used],
        features=np.concatenate([rows.features, extra.features[source]]),
        roles={role: np.r_[values, roles[role]] for role, values in rows.roles.items()},
    )
