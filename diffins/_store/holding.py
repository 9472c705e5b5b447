"""Payouts that a doubtful reading changes. They are held until someone has looked at the reading."""

from collections.abc import Callable

import numpy as np

from .._data.dated.to_pay import NewWeather
from .._reading.dated.doubts import Reading, doubtful_readings, nearest_zones
from .._reading.dated.records import Records
from .._reading.table import Rows
from .run import StoredRun

_NOTICEABLE = 1e-3  # of the most that the zone is paid
_MOST_NAMED = 3


def doubts_about(
    run: StoredRun, weather: NewWeather, rows: Rows, payouts: np.ndarray, payouts_of: Callable[[Rows], np.ndarray]
) -> np.ndarray:
    """For each row whose payout would differ without its doubtful readings, those readings in words, and else ""."""
    records, sites, words = weather.records, run.labels["sites"], np.full(len(payouts), "", object)
    readings = doubtful_in(run, records)
    by_place: dict[tuple[str, int], list[Reading]] = {}
    for reading in readings:
        by_place.setdefault((records.places[reading.place], records.seasons[reading.season]), []).append(reading)

    def of_row(zone: str, year: int) -> list[Reading]:
        return [
            reading
            for number, name in enumerate(records.layout.measured)
            for place in records.layout.stations_of(zone, name)
            for reading in by_place.get((place, year), ())
            if reading.variable == number
        ]

    own = list(map(of_row, rows.zone.per_row(), rows.times.astype(int)[rows.period.codes])) if readings else []
    if not any(own) or not (is_affected := np.array(list(map(bool, own))) & ~np.isnan(payouts)).any():
        return words
    affected, reasons = weather.without(readings).with_series(rows.take(is_affected), [])
    otherwise = np.where(reasons == "", payouts_of(affected), np.nan)
    cap = run.design.contracts.cap[run.design.zone_of_site[affected.zone.positions_in(sites)]]
    is_changed = ~(np.abs(otherwise - payouts[is_affected]) <= _NOTICEABLE * cap)
    for row, other in zip(np.flatnonzero(is_affected)[is_changed], otherwise[is_changed], strict=True):
        named = " and ".join(reading.in_words(records) for reading in own[row][:_MOST_NAMED])
        named += f" and {len(own[row]) - _MOST_NAMED} more" * (len(own[row]) > _MOST_NAMED)
        without = "cannot be settled" if np.isnan(other) else f"pays {other:.4g}"
        words[row] = f"{named} is doubtful: with that it pays {payouts[row]:.4g}, and without it {without}"
    return words


def doubtful_in(run: StoredRun, records: Records) -> list[Reading]:
    return doubtful_readings(records, _history(run, records), run.labels["sites"], run.weights.get("coordinates"))


def _history(run: StoredRun, records: Records) -> Callable[[int], np.ndarray]:
    """A run keeps the past weather of its zones, so a station's climate is that of the zone nearest to it."""
    panel = run.panel.record
    assert panel.series is not None and panel.days is not None
    zone, unit = np.nonzero(panel.tally.has_rows)
    cell_of = {panel.sites[site]: number for number, site in enumerate(panel.site[zone, unit])}
    nearest = nearest_zones(records.layout, panel.sites)
    cell = np.array([cell_of.get(nearest.get(place, ""), -1) for place in records.places])
    at, series = (zone[cell], unit[cell]), panel.series.host
    is_known = (cell >= 0)[:, None, None] & panel.observed.host[at][..., None] & (panel.days > 0)
    return lambda variable: np.where(is_known, series[..., variable, :][at], np.nan)
