"""The calendars of climate models, and their days as those of the standard one."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...._common.errors import from_extra

_EPOCH = "seconds since 1970-01-01"
# These have dates that pandas cannot hold. So their times are kept as the time since the epoch, which leaves the steps
# even and the hours right, and are given their dates at the end.
WITH_EXTRA_DAYS = ("360_day", "all_leap")
KNOWN = ("standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day", "366_day", *WITH_EXTRA_DAYS)


def usual_name(calendar: Any, units: str) -> str:
    """As cftime spells it. Months can be counted only where all are of one length, whatever the file says."""
    if units.casefold().startswith("month"):
        return "360_day"
    return re.sub(r"^(36[056])\D*$", r"\1_day", str(calendar).strip().casefold()).replace("no_leap", "noleap")


def as_times(values: np.ndarray) -> pd.DatetimeIndex:
    """From cftime's dates."""
    if values[0].calendar in WITH_EXTRA_DAYS:
        return pd.to_datetime(from_extra("cftime", "grids").date2num(values, _EPOCH), unit="s")
    return pd.to_datetime(list(map(str, values)), errors="coerce")


def standard_dates(times: pd.DatetimeIndex, calendar: str) -> pd.DatetimeIndex:
    """A day that the standard calendar lacks, such as 30 February, becomes the last of its month."""
    if calendar not in WITH_EXTRA_DAYS:
        return times
    own = from_extra("cftime", "grids").num2date(times.as_unit("s").to_numpy().astype(int), _EPOCH, calendar)
    months = pd.to_datetime([f"{date.year}-{date.month}" for date in own], format="%Y-%m")
    days = np.minimum([date.day for date in own], months.days_in_month)
    return months + pd.to_timedelta(days - 1, "D") + (times - times.normalize())


def on_standard_dates(frame: pd.DataFrame, calendar: str, is_daily: bool, is_amount: bool) -> pd.DataFrame:
    """Each month keeps its total of an amount. A day that is added has the month's mean of anything else."""
    if calendar not in (*WITH_EXTRA_DAYS, "noleap"):
        return frame
    by_date = frame.groupby(standard_dates(frame.index, calendar))
    frame = by_date.sum(skipna=False) if is_amount else by_date.mean(skipna=False)
    if not is_daily:
        return frame
    following = frame.index + pd.Timedelta(days=1)
    if calendar == "noleap":  # its 29 February is a gap like any other, but must not be waited for
        is_lacking = (following.month == 2) & (following.day == 29) & (following > frame.index.max())
    else:
        is_lacking = (following.day == 31) & (calendar == "360_day")
    means = frame.groupby(frame.index.to_period("M")).transform("mean").where(frame.notna())[is_lacking]
    return pd.concat([frame, (0 * means if is_amount else means).set_axis(following[is_lacking])]).sort_index()
