"""The likely payouts of an unfinished season: it is finished with each past year's weather, the same in all zones.

It knows no forecast, nor that a dry season tends to stay dry. A season never borrows from its own year, so a past one
can be tried.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._common.arrays import Array, ratio
from .._common.errors import InputError, count, listing
from .._data.dated.seasons import UNFINISHED
from .._data.dated.series import Derivation, GapFilling
from .._data.weather import WeatherBlock
from .._reading.dated.records import Records
from .._reading.dated.stations import station_weights
from .._reading.insurer import sums_insured
from .._reading.table import Source
from .._runtime import ByCell, exactly_over_zones
from .._store.run import StoredRun
from .holding import doubtful_in
from .paying import UNPAID, Settlement, Switches, dated_weather
from .screening import conversions_of

_OUTSIDE = 0.1  # the share of seasons below a range, and above it
_EARLIER_DATES = 7  # at which the portfolio's outlook is worked out too
_ROUNDING = 1e-8
_MOST_NAMED = 5


class Outlook(NamedTuple):
    zones: pd.DataFrame
    portfolio: pd.DataFrame  # as it stood on several dates, of which the last is the latest reading's
    years: pd.DataFrame  # the portfolio's payout if the rest of the season is as in each


def outlook(
    run: StoredRun, table: Source, changes: dict, switches: Switches, policies: Source | None, notes: list[str]
) -> Outlook:
    if run.layout is None:
        raise InputError(
            "An outlook needs a run on dated weather, and this one has features by period. Use diffins pay."
        )
    if run.settings.reads_measurements:
        raise InputError("This run pays on measured yields, which no weather tells in mid-season. Use diffins pay.")
    dated = dated_weather(run, table, changes, False, notes)
    sites = run.labels["sites"]
    records, year, has_begun = _current_seasons(dated.records, sites)
    dated = replace(dated, records=records)
    # What `pay` can settle is no longer a matter of chance.
    rows, unpaid = dated.rows([])
    site = rows.zone.positions_in(sites)
    is_current = (site < 0) | (rows.times[rows.period.codes] == year[site])
    switches = switches._replace(explain=False, accept_gaps=True)
    paid = Settlement(run, rows.take(is_current), dated, switches, notes).payouts(unpaid[is_current])
    paid = paid.set_index("location" if "location" in paid else "zone").reindex(sites)
    reasons = paid.get(UNPAID, pd.Series("", sites)).where(paid["period"].notna(), "the weather has no row for it")
    reasons, season = reasons.where(has_begun, UNFINISHED), _Season(run, records, year, np.isnan(dated.stated))
    name = " and ".join(map(str, np.unique(year)))
    is_open, reasons = (reasons == UNFINISHED).to_numpy(), reasons.replace(UNFINISHED, "").to_numpy(object, copy=True)
    reasons[is_open] = season.faults(dated.data.max_missing)[is_open]
    is_open = is_open & (reasons == "")
    if not (has_outlook := reasons == "").any():
        raise InputError(f"{records.name}: no zone has an outlook for {name}. For the first, {reasons[0]}.")
    if not switches.accept_extremes and is_open.any():
        season.refuse_other_units(is_open)
    if is_open.any() and (doubts := doubtful_in(run, records)):
        worst = "; ".join(reading.in_words(records) for reading in doubts[:_MOST_NAMED])
        notes.append(
            f"{records.name}: {count(len(doubts), 'doubtful reading')} are taken as they stand, such as {worst}."
        )
    if not has_outlook.all():
        first = int(np.argmin(has_outlook))
        notes.append(
            f"No outlook for {count(int(np.sum(~has_outlook)), 'zone')}. For {sites[first]!r}, {reasons[first]}."
        )

    calendar, before = records.layout.weather_calendar, season.start[has_outlook].min() - 1
    latest = np.max(season.start + season.last.max(axis=1), where=has_outlook & has_begun, initial=before)
    dates = np.unique(np.linspace(before, latest, _EARLIER_DATES + 1).round().astype(int))
    payouts = [season.payouts(date - season.start) for date in dates]
    payouts[-1] = np.where(is_open[:, None], payouts[-1], paid["payout"].to_numpy()[:, None])
    zones = _figures(payouts[-1], season.chance).where(pd.Series(has_outlook), axis=0)
    zones = pd.concat([pd.DataFrame({"zone": sites, "period": year.astype(str)}), zones], axis=1)

    def in_words(date: int) -> str:
        return calendar.date_name(date % calendar.steps, end=True) if date > before else "the start"

    reach = np.where(season.known_to < 0, before, season.start + season.known_to)
    zones["as_of"], as_of = list(map(in_words, reach)), list(map(in_words, dates))
    zones = zones if has_outlook.all() else zones.assign(no_outlook_because=reasons)
    if (lags := is_open & has_begun & (reach < latest)).any():
        as_of[-1] = f"{in_words(reach[lags].min())} in some zones and {as_of[-1]} in others"
        notes.append(
            f"{records.name} reaches {in_words(latest)}, but stops earlier in {count(int(lags.sum()), 'zone')}: "
            f"{listing(np.array(sites)[lags])}. Past years stand in for the days since, so what has happened there is "
            "not yet in the outlook. The column as_of has each zone's date."
        )

    priced = run.panel.insured  # a zone's exposure is shared between its sites
    insured = priced.by_site(priced.tally.unit_chance * priced.exposure[:, None])
    if policies is not None:
        insured = sums_insured(policies, dated.data, sites, str(year.max()), notes)
        zones = zones.assign(sum_insured=insured, reserve=insured * zones["expected"])
        if not insured @ has_outlook:
            raise InputError("None of the policies' zones has an outlook. Give the weather of those zones.")
        if left_out := insured @ ~has_outlook:
            notes.append(f"The reserve leaves out policies of {left_out:,.0f} in all, as their zones have no outlook.")

    # A zone that lacks a past year counts there with its own expected payout, so the portfolio's is the zones' mean.
    exposure, own_chance = insured * has_outlook, ratio(season.chance, season.chance.sum(1, keepdims=True))
    whole = (np.where(own_chance > 0, x, np.vecdot(own_chance, x)[:, None]) for x in map(np.nan_to_num, payouts))
    by_year = np.array([exposure @ each / exposure.sum() for each in whole]).round(12)
    chance = run.panel.period_weight * (exposure @ own_chance > 0)
    portfolio = _figures(by_year, np.tile(chance, (len(dates), 1)))
    portfolio = pd.concat([pd.DataFrame({"period": name, "as_of": as_of}), portfolio], axis=1)
    years = pd.DataFrame({"period": run.panel.periods, "payout": by_year[-1]})[chance > 0]
    portfolio["exposure"] = exposure.sum()
    if policies is not None:
        portfolio[["reserve", "reserve_low", "reserve_high"]] = exposure.sum() * portfolio[["expected", "low", "high"]]
    return Outlook(zones, portfolio, years.reset_index(drop=True))


def _current_seasons(records: Records, sites: list[str]) -> tuple[Records, np.ndarray, np.ndarray]:
    """The records from those seasons on, each site's year, and whether its season has begun.

    A site that is between two seasons takes the year of those that are under way, or else the latest.
    """
    if not len(reported := np.flatnonzero(~np.isnan(records.values).all(axis=(0, 1)))):
        raise InputError(f"{records.name} has no value in the season. Check its columns and its dates.")
    starts = np.broadcast_to(records.starts(sites, records.years), (len(sites), len(records.years)))
    has_begun = starts <= reported[-1]
    under_way = has_begun & (reported[-1] < starts + records.layout.last_steps(sites))
    usual = under_way.any(axis=0).argmax() if under_way.any() else np.flatnonzero(has_begun.any(axis=0))[-1]
    own = np.arange(len(sites)), np.where(under_way.any(axis=1), under_way.argmax(axis=1), usual)
    steps = records.layout.weather_calendar.steps
    kept = slice(max(starts[own].min(), 0) // steps, reported[-1] // steps + 1)
    latest = replace(records, seasons=records.seasons[kept], values=records.values[:, :, kept])
    return latest, records.years[own[1]], has_begun[own]


def _figures(payouts: Float[np.ndarray, "rows years"], chance: Float[np.ndarray, "rows years"]) -> pd.DataFrame:
    """A new season falls below the k-th least of n with chance k / (n + 1), so the ranks are rounded outward.

    With fewer than nine years even the least and the largest make too narrow a range.
    """
    chance, years = ratio(chance, chance.sum(axis=1, keepdims=True)), np.count_nonzero(chance, axis=1)
    share = ratio(np.maximum(np.floor(_OUTSIDE * (years + 1) + 1e-9), 1), years)[:, None]

    def from_the_least(values: np.ndarray) -> np.ndarray:
        order = np.argsort(values, axis=1)
        rank = np.argmax(np.cumsum(np.take_along_axis(chance, order, 1), axis=1) >= share - 1e-9, axis=1)
        return np.take_along_axis(values, order, 1)[np.arange(len(values)), rank]

    low, high = from_the_least(payouts), -from_the_least(-payouts) + 0.0
    expected = low + np.vecdot(chance, payouts - low[:, None])  # so that a settled payout keeps every digit
    of_paying = np.vecdot(chance, payouts > _ROUNDING).round(12)
    return pd.DataFrame({"expected": expected, "low": low, "high": high, "chance": of_paying})


class _Season:
    """The season so far, at each site. `is_read` and `readings` are (sites, variables, steps)."""

    def __init__(self, run: StoredRun, records: Records, year: np.ndarray, is_read: np.ndarray) -> None:
        self.run, self.records, self.year, self.is_read = run, records, year, is_read
        panel, layout, site = run.panel, records.layout, np.arange(len(year))
        years, own = np.unique(year, return_inverse=True)
        by_year = records.starts(panel.sites, years), layout.days(panel.sites, years)
        # Each site's start, as in `Records.starts`, and its (sites, steps) lengths.
        self.start, self.days = (each[site % len(each), own] for each in by_year)
        self.steps = np.arange(layout.calendar.steps)
        self.readings = np.empty((len(site), len(layout.measured), len(self.steps)))  # NaN where no station reports
        for variable, (name, values) in enumerate(zip(layout.measured, records.values, strict=True)):
            weights, flat = station_weights(panel.sites, records, name), values.reshape(len(values), -1)
            total, weight = weights @ np.nan_to_num(flat), weights @ (1.0 * ~np.isnan(flat))
            means = np.where(weight > 0, ratio(total, weight), np.nan)
            for number, zone in enumerate(panel.sites):
                self.readings[number, variable] = records.of_season(means, site[[number]], zone, self.start[number])
        # The step of each variable's latest reading, or −1.
        self.last: Int[np.ndarray, "sites variables"] = np.where(np.isnan(self.readings), -1, self.steps).max(axis=-1)
        # (sites, periods): each past period's relative chance. The season's own year has none.
        is_other = np.array([int(name[:4]) + (len(name) > 4) for name in panel.periods]) != year[:, None]
        self.chance = (panel.by_site(1.0 * panel.record.observed.host) > 0) * panel.period_weight * is_other

    @property
    def known_to(self) -> Int[np.ndarray, " sites"]:
        """The step of the latest reading, of the variable that lags most among those that a payout still awaits."""
        is_awaited = (self.is_read & (self.steps > self.last[..., None])).any(axis=-1)
        return np.where(is_awaited, self.last, self.last.max(axis=1, keepdims=True)).min(axis=1)

    def faults(self, max_missing: float) -> np.ndarray:
        """Why each site has no outlook, or "". With so much missing, its season can never be paid."""
        is_gap = np.isnan(self.readings) & (self.days[:, None] > 0) & (self.steps <= self.last[..., None])
        most = max_missing * np.count_nonzero(self.days, axis=1, keepdims=True)
        too_gappy = np.sum(is_gap & self.is_read, axis=-1) > most
        faults = np.full(len(is_gap), "", object)
        for name, flags in zip(self.records.layout.measured, too_gappy.T, strict=True):
            faults[flags] = f"too much of {name!r} is missing (data.max_missing={max_missing:g})"
        faults[~self.chance.any(axis=1)] = "the run has no other year of its weather"
        return faults

    def refuse_other_units(self, sites: np.ndarray) -> None:
        """Refuse weather that seems to be in other units.

        It judges by the mean so far over all these sites, against that of the same days in each past year.
        """
        panel, layout = self.run.panel, self.records.layout
        assert panel.series is not None
        for number, name in enumerate(layout.measured):
            is_known = ~np.isnan(self.readings[:, number]) & sites[:, None]
            weight = panel.record.observed.host[..., None] * is_known[panel.site][:, :, None]
            totals, counts = (np.sum(weight * x, axis=(0, 1, 3)) for x in (panel.series.host[..., number, :], 1))
            if not counts.any():
                continue
            now, past = self.readings[:, number][is_known].mean(keepdims=True), ratio(totals, counts)[counts > 0]
            for conversion in (each for each in conversions_of(layout.quantity(name), now, past) if each.firm):
                raise InputError(
                    f"{self.records.name}: {name!r} averages {now[0]:.3g} so far, against {past.min():.3g} to "
                    f"{past.max():.3g} in past years, as if it held {conversion.unit}. Set data.units, or if the "
                    "values are right, add accept_extremes=true."
                )

    def payouts(self, step: Int[np.ndarray, " sites"]) -> Float[np.ndarray, "sites periods"]:
        """Give the payouts if the weather after each one's step is as in each past period."""
        panel, layout, last = self.run.panel, self.records.layout, np.minimum(self.last, step[:, None])
        readings = np.where(self.steps <= step[:, None, None], self.readings, np.nan)
        latitude = np.zeros(len(panel.sites)) if panel.coordinates is None else panel.coordinates[:, 0]
        by_unit = (each[panel.site] for each in (readings, last, latitude, self.days))
        series, features = _finished(panel.weather, *by_unit, derivation=Derivation.of(layout))
        years = np.repeat(self.year[panel.site, None], len(panel.periods), axis=-1).astype(np.int32)
        days, own = layout.calendar.days(years[0, 0])[None, None], panel.weather.own
        now = replace(panel.weather, features=features, series=series, days=days, own=own and own._replace(years=years))
        payouts = self.run.design.apply(now)[1].host
        has_weather = 1.0 * panel.record.observed.host
        return ratio(panel.by_site(payouts * has_weather), panel.by_site(has_weather))


@exactly_over_zones
def _finished(
    past: WeatherBlock,
    readings: Float[Array, "zones units measured steps"],
    last: Int[Array, "zones units measured"],
    latitude: Float[Array, "zones units"],
    days: Float[Array, "zones units steps"],
    *,
    derivation: Derivation,
) -> ByCell:
    """The series and the features. Gaps so far are filled as in paying, and soil water runs on."""
    measured, days = [], days[:, :, None]
    for row in range(readings.shape[2]):
        known = GapFilling.filled(readings[:, :, row], derivation.step, derivation.least_filled(row))
        is_known = (jnp.arange(days.shape[-1]) <= last[:, :, row, None]) & ~jnp.isnan(known)
        earlier = past.variable(row).astype(float)
        earlier = jnp.where(past.days > 0, earlier, jnp.roll(earlier, 1, axis=-1))  # a leap day that its year lacked
        measured.append(jnp.where(days > 0, jnp.where(is_known[:, :, None], known[:, :, None], earlier), 0.0))
    series, features = derivation.completed(measured, days, latitude[..., None], past.bounds)
    return ByCell((series.astype(jnp.float32), features))
