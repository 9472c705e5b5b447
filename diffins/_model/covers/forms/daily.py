"""How far each day is beyond a threshold, added up: degree days, and their like for rain and soil water."""

from .... import covers
from .base import Form, Series, SheetCells, Term, Value


class DailyForm(Form):
    name = "daily"

    def smooth(self, series: Series, threshold: Term, start: Term, end: Term, days: Series, **widths: Term) -> Value:
        return covers.smooth_degree_days_above(series, threshold, start, end, days, **widths)

    def in_words(self, series: str, direction: str, level: str, dates: str) -> str:
        return f"for each day {dates}, how far {series} is {direction} {level}, added up"

    def formula(self, cells: SheetCells) -> str:
        beyond = cells.beyond(cells.values)
        return f"SUMPRODUCT({cells.in_window}*{cells.days}*({beyond}>0)*{beyond})"
