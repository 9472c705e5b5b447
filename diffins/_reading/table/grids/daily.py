"""From hourly values to daily ones, in the file's own clock. The hours themselves are not kept."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .field import Field

DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


class DailyReduction:
    """What each day's values of one variable come to. `add` must see them in the order of time."""

    def __init__(self, times: pd.DatetimeIndex, spacing: pd.Timedelta, places: int, wanted: Collection[str]) -> None:
        self.dates, self.spacing, self.steps = times.normalize().unique(), spacing, DAY // spacing
        shape = (len(self.dates), places)
        self.sum, self.count = np.zeros(shape), np.zeros(shape, np.int16)
        self.extremes = {name: np.full(shape, np.nan) for name in ("max", "min") if name in wanted}
        self.at_end = np.full(shape, np.nan) if "total" in wanted else None  # as stamped at the next midnight
        self.lack_an_hour = np.zeros(len(self.dates), bool)
        self.falls, self.later_rises = np.zeros(self.steps), 0  # by how much at each time of day; and how often
        self.previous: tuple[pd.DatetimeIndex, np.ndarray] = times[:0], np.zeros((0, places))

    def add(self, times: pd.DatetimeIndex, values: np.ndarray) -> None:
        day, starts = np.unique(self.dates.get_indexer(times.normalize()), return_index=True)
        self.sum[day] += np.add.reduceat(np.nan_to_num(values), starts)
        self.count[day] += np.add.reduceat(~np.isnan(values), starts, dtype=np.int16)
        for name, extreme in self.extremes.items():
            function = np.fmax if name == "max" else np.fmin
            extreme[day] = function(extreme[day], function.reduceat(values, starts))
        if self.at_end is None:
            return
        for early in (self.spacing, 0 * DAY) if self.spacing <= HOUR else (0 * DAY,):
            day = self.dates.get_indexer(times + early - DAY)
            self.at_end[day[day >= 0]], self.lack_an_hour[day[day >= 0]] = values[day >= 0], bool(early)
        self._watch(self.previous[0].append(times), np.abs(np.concatenate([self.previous[1], values])))
        self.previous = times[-1:], values[-1:]

    def _watch(self, times: pd.DatetimeIndex, sizes: np.ndarray) -> None:
        follows = np.asarray(times[1:] - times[:-1] == self.spacing)
        change, times = np.nan_to_num(np.diff(sizes, axis=0))[follows], times[1:][follows]
        step = (np.ceil((times - times.normalize()) / self.spacing).astype(int) - 1) % self.steps  # 0 ends first
        self.falls += np.bincount(step, np.maximum(-change, 0).sum(axis=1), self.steps)
        self.later_rises += int(np.count_nonzero((change[step > 0] > 0).any(axis=1)))

    def of_whole_days(self, statistic: str) -> np.ndarray:
        """A day that lacks any of its steps has no value."""
        values = self.extremes.get(statistic, self.sum / self.steps if statistic == "mean" else self.sum)
        return np.where(self.count == self.steps, values, np.nan)

    def is_accumulated(self, field: Field, declared: bool | None, advice: str) -> bool:
        """A total that runs through each day falls only just after midnight. Amounts for each step fall at any hour."""
        share = self.falls / max(self.falls.sum(), 1e-300)
        runs_through_days = share[0] > 0.99 and self.later_rises > 2
        is_spread = np.sort(share)[-2:].sum() < 0.9 or (self.steps <= 4 and share.min() > 0)
        is_by_step = (share[0] < 0.6 and share.any() and is_spread) or not (share.any() or self.later_rises)
        if declared and (share[0] < 0.9 if share.any() else self.later_rises > 2 * self.steps):
            raise field.error(
                "is in data.accumulated, but does not start again at each midnight and only then. If each value is "
                "its own step's amount, set 'data.accumulated=[]'. Else turn it into such amounts."
            )
        if declared is False and runs_through_days and self.later_rises > 2 * self.steps:
            raise field.error(f"only ever grows from one midnight to the next. Add {field.name} to data.accumulated.")
        if declared is None and not (runs_through_days or is_by_step):
            raise ask(field, advice)
        return runs_through_days if declared is None else declared


def ask(field: Field, advice: str) -> Exception:
    return field.error(
        f"may be an accumulation. If it adds up from each midnight to the next, as ERA5-Land's does, add "
        f"'data.accumulated=[{field.name}]'. {advice}"
        "If each value is its own step's amount, add 'data.accumulated=[]'."
    )
