"""How far a window's total rain is beyond a threshold."""

from .... import covers
from .base import Form, Series, SheetCells, Term, Value


class TotalForm(Form):
    name = "total"
    over_window = True
    is_total = True

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        return covers.smooth_rain_excess(series, threshold, start, end, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"how far the total rain {dates} is {direction} {level}"

    def formula(self, cells: SheetCells) -> str:
        return f"MAX({cells.beyond(cells.total)},0)"
