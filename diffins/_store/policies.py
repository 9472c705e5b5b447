"""The money that is owed on each policy."""

import re

import numpy as np
import pandas as pd

from .._common.errors import InputError, count, listing
from .._reading.table import loosely
from .codec import layout_of
from .paying import UNPAID
from .run import StoredRun

SETTLED, WAITING = "settled", "cannot yet be settled"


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
    if "unit" in payouts and "unit" not in policies:
        raise InputError("This weather differs between the units of a zone. Give the policies a column 'unit'.")
    keys, wanted = ["zone", "period", *["unit"] * ("unit" in payouts)], policies
    if (layout := layout_of(run.labels)) and layout.calendar.crosses_new_year:  # a season is named for its last year
        ends = [
            str(int(name[:4]) + 1) if re.fullmatch(r"\d{4}[-/–]\d{2,4}", name) else name for name in policies["period"]
        ]
        wanted = policies.assign(period=ends)
    by_site = payouts.assign(zone=payouts.get("location", payouts["zone"]))
    found = wanted[keys].astype(str).merge(by_site.astype(dict.fromkeys(keys, str)), "left", keys)

    sites, twins = run.labels["sites"], {loosely(name): name for name in run.labels["sites"]}
    hints = [f"; it has {twins[key]!r}" if (key := loosely(zone)) in twins else "" for zone in policies["zone"]]
    is_repeated = wanted.duplicated(["policy", "period"], keep=False) & (policies["policy"] != "")
    faults = [  # the first that holds is given
        (
            "incomplete",
            (policies[["policy", *keys]] == "").any(axis=1),
            f"it lacks one of {', '.join(['policy', *keys])}",
        ),
        ("incomplete", ~(policies["sum_insured"] >= 0), "its sum insured is missing or negative"),
        ("repeated", is_repeated, "the policy is on several rows, so none of them is paid"),
        ("no such zone", ~policies["zone"].isin(sites), np.char.add("the run has no contract for this zone", hints)),
        (
            WAITING,
            found["predicted_loss"].isna() & found.get(UNPAID, found["payout"]).isna(),
            "the weather has no row for it",
        ),
        (WAITING, found["payout"].isna(), found.get(UNPAID, pd.Series("", found.index)).fillna("").to_numpy(str)),
    ]
    statuses, flags, reasons = zip(*faults, strict=True)
    status = np.select(flags, statuses, SETTLED)
    rate = found["payout"].where(status == SETTLED)
    rows = policies[["policy", "zone", "period", "sum_insured"]].assign(
        payout=rate,
        owed=(rate * policies["sum_insured"]).round(2),
        status=status,
        **{UNPAID: np.select(flags, reasons, "")},
    )
    for name, own in rows[status != SETTLED].groupby("status", sort=False):
        first = own.iloc[0]
        notes.append(
            f"No amount is given for {count(len(own), 'row')} of the policies ({name}). For {first['policy']!r}, "
            f"{first[UNPAID]}."
        )
    others = others.rename(columns={name: f"{name} (as given)" for name in rows})
    return pd.concat([rows, policies.filter(["unit"]), others], axis=1)


def totals_of(rows: pd.DataFrame) -> pd.DataFrame:
    """By period and status, and last of all rows."""
    sums = {
        "policies": ("policy", "size"),
        "sum_insured": ("sum_insured", "sum"),
        "owed": ("owed", lambda x: x.sum(min_count=1)),
    }
    parts = rows, rows.assign(period="all", status="total")
    return pd.concat(part.groupby(["period", "status"]).agg(**sums).reset_index() for part in parts)
