"""How far a window's mean is beyond a threshold, as for a vegetation index."""

from .... import covers
from .base import Form, Series, SheetCells, Term, Value


class MeanForm(Form):
    name = "mean"
    over_window = True

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        return covers.smooth_excess(series, threshold, start, end, days, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"how far the average of {series} {dates} is {direction} {level}"

    def formula(self, cells: SheetCells) -> str:
        return f"MAX({cells.beyond(cells.mean)},0)"
