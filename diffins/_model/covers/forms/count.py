"""How many days lie beyond a given length of a dry spell. The series is the spell's length on each day."""

import numpy as np
from jaxtyping import Float

from .... import covers
from .base import Form, Series, SheetCells, Term, Value


class CountForm(Form):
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
