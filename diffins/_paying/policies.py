"""The money that is owed on each policy."""

import re

import numpy as np
import pandas as pd

from .._common.errors import InputError, count, listing
from .._reading.dated.crop_calendar import zone_of
from .._reading.layout import Layout
from .._reading.table import loosely
from .._reading.table.periods import plain_label, years_of
from .._settings import Data
from .._store.run import StoredRun
from .paying import UNPAID

SETTLED, WAITING = "settled", "cannot yet be settled"
_OF_A_PLOT = "(?i)plot|parcel|field|survey|khasra|crop(?!.?(year|season))"


def owed(
    run: StoredRun, payouts: pd.DataFrame, policies: pd.DataFrame, others: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """One row for each row of the `policies`, in their order and with their `others` columns."""
    if "period" not in policies:
        if len(periods := payouts["period"].unique()) > 1:
            raise InputError(
                f"The weather has the periods {listing(periods)}, and the policies do not say which is theirs. Give "
                "them a column 'period', or give the weather of one."
            )
        policies = policies.assign(period=periods[0])
        notes.append(f"The policies have no column of years or periods, so all are taken to be of {periods[0]}.")
    if "unit" in payouts and "unit" not in policies:
        raise InputError("This weather differs between the units of a zone. Give the policies a column 'unit'.")
    keys, layout = ["zone", "period", *["unit"] * ("unit" in payouts)], run.layout
    wanted = _as_the_run_names_them(policies, others, layout, run.settings.data) if layout else policies
    by_site = payouts.assign(zone=payouts.get("location", payouts["zone"]))
    if "unit" in payouts and (payouts["unit"] == "").any():  # only a unit that is measured has a row of its own
        is_own = pd.MultiIndex.from_frame(wanted[keys].astype(str)).isin(pd.MultiIndex.from_frame(by_site[keys]))
        wanted = wanted.assign(unit=wanted["unit"].where(is_own, ""))
    found = wanted[keys].astype(str).merge(by_site.astype(dict.fromkeys(keys, str)), "left", keys)

    sites, twins = run.labels["sites"], {loosely(name): name for name in run.labels["sites"]}
    hints = [f"; it has {twins[key]!r}" if (key := loosely(zone)) in twins else "" for zone in wanted["zone"]]
    if season_names := layout.season_names if layout else []:
        remedy = f" and season. Give a column 'season' with one of {listing(season_names)}"
        hints = [hint or remedy for hint in hints]
    plots = [policies.filter(["unit"]), others.filter(regex=_OF_A_PLOT)]
    is_repeated = pd.concat([wanted[["policy", "zone", "period"]], *plots], axis=1).duplicated(keep=False)
    names = wanted.get("season", pd.Series("", wanted.index)).replace("", np.nan)
    is_mixed = (names.groupby(wanted["period"]).transform("nunique") > 1) & (not season_names) & found["payout"].notna()
    needed, unpaid = ["policy", *keys], found.get(UNPAID, pd.Series(np.nan, found.index, object))
    faults = [  # the first that holds is given
        ("incomplete", (policies[needed] == "").any(axis=1), f"it lacks one of {', '.join(needed)}"),
        ("incomplete", policies["fault"] != "", policies["fault"].to_numpy(str)),
        ("incomplete", is_mixed, "the list has several seasons in its year, and the run is for one: list only that"),
        ("repeated", is_repeated, "the policy is on several rows for one zone and plot, so none of them is paid"),
        ("no such zone", ~wanted["zone"].isin(sites), np.char.add("the run has no contract for this zone", hints)),
        (WAITING, found["predicted_loss"].isna() & unpaid.isna(), "the weather has no row for it"),
        (WAITING, found["payout"].isna(), unpaid.fillna("").to_numpy(str)),
    ]
    statuses, flags, reasons = zip(*faults, strict=True)
    status = np.select(flags, statuses, SETTLED)
    rate = found["payout"].where(status == SETTLED)
    outcome = {"payout": rate, "owed": (rate * policies["sum_insured"]).round(2), "status": status}
    outcome[UNPAID] = np.select(flags, reasons, "")
    rows = policies[["policy", "zone", "period", "sum_insured"]].assign(**outcome)
    for name, own in rows[status != SETTLED].groupby("status", sort=False):
        first = own.iloc[0]
        notes.append(
            f"No amount is given for {count(len(own), 'row')} of the policies ({name}). For {first['policy']!r}, "
            f"{first[UNPAID]}."
        )
    others = others.rename(columns={name: f"{name} (as given)" for name in rows})
    return pd.concat([rows, policies.filter(["unit"]), others], axis=1)


def _as_the_run_names_them(policies: pd.DataFrame, others: pd.DataFrame, layout: Layout, data: Data) -> pd.DataFrame:
    """A season's name belongs to the zone, and a period is the year in which the season ends."""
    is_of_seasons = (name for name in others if re.search("(?i)season", name) or name in data.period)
    column, zones, periods, names = next(is_of_seasons, None), [], [], []
    for row, (zone, period) in enumerate(zip(policies["zone"], policies["period"], strict=True)):
        (year,), is_span = years_of([period])
        texts = (re.sub(r"\d{4}([-/–]\d{2,4})?", "", text) for text in (period, others[column][row] if column else ""))
        names.append(name := next(filter(None, map(plain_label, texts)), ""))
        zones.append(own := zone_of(zone, name) if name in layout.season_names and f"/{name}" not in zone else zone)
        if year > 0 and (not layout.own_seasons or own in layout.own_seasons):
            period = str(year + (is_span and layout.calendar_of(own).ends_in_second_year))
        periods.append(period)
    return policies.assign(zone=zones, period=periods, season=names)


def totals_of(rows: pd.DataFrame) -> pd.DataFrame:
    """Sum the money by period and status, and last of all rows."""
    sums = {
        "policies": ("policy", "size"),
        "sum_insured": ("sum_insured", "sum"),
        "owed": ("owed", lambda x: x.sum(min_count=1)),
    }
    rows = rows.assign(sum_insured=rows["sum_insured"].clip(lower=0))  # a negative one was refused
    parts = rows, rows.assign(period="all", status="total")
    return pd.concat(part.groupby(["period", "status"]).agg(**sums).reset_index() for part in parts)
