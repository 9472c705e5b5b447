"""Which stations stood in for a zone's nearest, and for how long."""

from itertools import compress

import numpy as np

from ..._common.errors import count
from ..table import Rows
from .records import Records


def stand_ins(rows: Rows, years: np.ndarray, records: Records, is_needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row: that in words, and the largest share of the season that its nearest station lacks."""
    layout, position = records.layout, {name: number for number, name in enumerate(records.places)}
    zones, starts = rows.zone.per_row(), records.starts(rows.zone.names, years)
    exists = layout.days(rows.zone.names, years) > 0
    words, shares = np.full(len(zones), "", object), np.zeros(len(zones))
    for row, (zone, period) in enumerate(zip(zones, rows.period.codes, strict=True)):
        own = rows.zone.codes[row] % len(starts), period
        variables: dict[str, list[str]] = {}
        for number, name in compress(enumerate(layout.measured), is_needed):
            stations = layout.stations_of(zone, name)
            places = np.array([position.get(each, -1) for each in stations])
            values = records.of_season(records.values[number], places, zone, starts[own])
            reports = ~np.isnan(values[:, exists[own]]) & (places >= 0)[:, None]
            if not reports[0].all() or not reports.any(axis=1).all():
                variables.setdefault(_in_words(stations, reports, records), []).append(name)
                shares[row] = max(shares[row], 1 - reports[0].mean())
        words[row] = "; ".join(f"{', '.join(names)}: {text}" for text, names in variables.items())
    return words, shares


def _in_words(stations: dict[str, float], reports: np.ndarray, records: Records) -> str:
    """`reports` has a row for each station, the nearest first, and a column for each step."""
    step, (nearest, *others) = records.layout.calendar.step, stations
    serving = np.bincount(
        np.where(reports.any(axis=0), reports.argmax(axis=0), len(stations)), minlength=len(stations) + 1
    )
    parts = [f"{nearest} lacks {count(int(serving[1:].sum()), step)}"] * bool(serving[1:].any())
    parts += [
        f"{name} ({stations[name]:g} km) stood in for {steps}"
        for name, steps in zip(others, serving[1:-1], strict=True)
        if steps
    ]
    parts += [f"the {step}s around stood in for {serving[-1]}"] * bool(serving[-1])
    absent = [name for name, own in zip(others, reports[1:], strict=True) if not own.any()]
    return ", ".join(parts + [f"nothing from {' or '.join(absent)}"] * bool(absent))
