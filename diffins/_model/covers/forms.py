"""The ways in which a series, a window and a threshold make a cover's value."""

from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ... import covers
from ..._common.arrays import Array
from ..._common.rounding import round_step, to_multiple

Series: TypeAlias = Float[Array, "*seasons steps"]
Term: TypeAlias = Float[Array, "*#seasons"]  # a threshold, or a window's first or last step
Value: TypeAlias = Float[Array, "*seasons"]


class SheetCells(NamedTuple):
    """Spreadsheet expressions for one season. The first three are ranges with a row for each step."""

    values: str
    days: str
    in_window: str
    threshold: str
    sign: str  # "-" where too little harms
    dates: str = ""  # likewise a range, of each step's last day

    def beyond(self, value: str) -> str:
        return f"({self.sign}({value}-{self.threshold}))"

    @property
    def total(self) -> str:
        return f"SUMPRODUCT({self.in_window}*{self.values})"

    @property
    def mean(self) -> str:
        return f"SUMPRODUCT({self.in_window}*{self.days}*{self.values})/SUMPRODUCT({self.in_window}*{self.days})"


class Form:
    """The series and the threshold are signed so that more is worse."""

    name: ClassVar[str]  # runs store it
    # Whether the threshold applies to the window as a whole. If not, the value is a sum over the window's steps.
    over_window: ClassVar[bool] = False
    # Whether the threshold grows with the window. It is then learned as a daily rate, so that the window can move.
    is_total: ClassVar[bool] = False

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        """The `widths` are the `smoothing` and `softness` of `diffins.covers`."""
        raise NotImplementedError

    def exact(self, series: Series, threshold: Term, first: Term, last: Term, days: Series) -> Value:
        return self.smooth(series, threshold, first, last, days, smoothing=0, softness=0)

    def by_step(self, series: Series, threshold: Term) -> Series:
        """What one day of each step adds to the value, taking each step as a window of its own."""
        return self.exact(series[..., None], threshold, 0, 0, 1)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        """Describe the cover, from such as "the day's rain", "above", "30 mm" and "from 1 July to 15 August"."""
        raise NotImplementedError

    def formula(self, cells: SheetCells) -> str:
        raise NotImplementedError

    def rounded(self, threshold: Float[np.ndarray, " sites"], spread: float) -> Float[np.ndarray, " sites"]:
        return to_multiple(threshold, round_step(spread / 8))


class DailyForm(Form):
    """How far each day is beyond a threshold, added up: degree days, and their like for rain and soil water."""

    name = "daily"

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        return covers.smooth_degree_days_above(series, threshold, start, end, days, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"for each day {dates}, how far {series} is {direction} {level}, added up"

    def formula(self, cells: SheetCells) -> str:
        beyond = cells.beyond(cells.values)
        return f"SUMPRODUCT({cells.in_window}*{cells.days}*({beyond}>0)*{beyond})"


class CountForm(Form):
    """How many days lie beyond a given length of a dry spell. The series is the spell's length on each day."""

    name = "count"

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        """A day's excess counts up to 1, and lengths are whole numbers."""
        excess = covers.smooth_degree_days_above(series, threshold, start, end, days, **widths)
        return excess - covers.smooth_degree_days_above(series, threshold + 1, start, end, days, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"the number of dry days (under 1 mm) {dates} that follow at least {level} of them in a row"

    def formula(self, cells: SheetCells) -> str:
        return f"SUMPRODUCT({cells.in_window}*{cells.days}*({cells.beyond(cells.values)}>0))"

    def rounded(self, threshold: Float[np.ndarray, " sites"], spread: float) -> Float[np.ndarray, " sites"]:
        return np.maximum(np.round(threshold), 0)


class TotalForm(Form):
    """How far a window's total rain is beyond a threshold."""

    name = "total"
    over_window = True
    is_total = True

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        return covers.smooth_rain_excess(series, threshold, start, end, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"how far the total rain {dates} is {direction} {level}"

    def formula(self, cells: SheetCells) -> str:
        return f"MAX({cells.beyond(cells.total)},0)"


class MeanForm(Form):
    """How far a window's mean is beyond a threshold, as for a vegetation index."""

    name = "mean"
    over_window = True

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        return covers.smooth_excess(series, threshold, start, end, days, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"how far the average of {series} {dates} is {direction} {level}"

    def formula(self, cells: SheetCells) -> str:
        return f"MAX({cells.beyond(cells.mean)},0)"


FORMS: dict[str, Form] = {form.name: form for form in (DailyForm(), CountForm(), TotalForm(), MeanForm())}
