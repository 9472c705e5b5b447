"""The kinds of cover that a layout's variables allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS, Layout
from ..._reading.table.gap_codes import is_temperature

# How a variable and a threshold make a number: summed day by day beyond the threshold, counted for each day beyond
# it, or the window's total or mean beyond it.
Form = Literal["daily", "count", "total", "mean"]


@dataclass(frozen=True)
class Peril:
    name: str
    variable: int  # its row in a season's series
    sign: int  # 1 where too much harms, and −1 where too little does
    form: Form
    quantiles: tuple[float, ...] = ()  # where the search tries a daily threshold, counted from the harmless end

    @property
    def over_window(self) -> bool:
        """Such a threshold is each zone's normal plus one offset, since totals and means differ widely by place."""
        return self.form in ("total", "mean")


class Kinds(NamedTuple):
    """Perils or covers as arrays, for compiled code."""

    variable: Any
    sign: Any
    over_window: Any
    is_total: Any
    is_count: Any

    @classmethod
    def of(cls, perils: Sequence[Any]) -> "Kinds":
        forms = np.array([peril.form for peril in perils])
        numbers = np.array([(peril.variable, peril.sign) for peril in perils], np.int32).T
        return cls(numbers[0], numbers[1], np.isin(forms, ("total", "mean")), forms == "total", forms == "count")


_ORDINARY_TO_RARE = (0.5, 0.7, 0.85, 0.95)
_RARE = (0.85, 0.97)  # most days have no rain at all, and most dry runs are short


def perils_of(layout: Layout) -> list[Peril]:
    names = {
        layout.tmax: ("heat", "cool days"),
        layout.tmin: ("warm nights", "cold nights"),
        SOIL_WATER: ("wet soil", "dry soil"),
    }
    perils = []
    for number, variable in enumerate(layout.variables):
        if variable == DRY_RUN:
            perils.append(Peril("dry spells", number, 1, "count", _RARE))
        elif variable == WATER_STRESS:
            perils.append(Peril(WATER_STRESS, number, 1, "daily", _ORDINARY_TO_RARE))
        elif variable == layout.rain:
            perils += [Peril("rain deficit", number, -1, "total"), Peril("excess rain", number, 1, "total")]
            perils += [Peril("heavy rain", number, 1, "daily", _RARE)] if layout.calendar.step == "day" else []
        else:
            high, low = names.get(variable, (f"high {variable}", f"low {variable}"))
            form: Form = "daily" if variable in names or is_temperature(variable) else "mean"
            perils += [Peril(high, number, 1, form, _ORDINARY_TO_RARE), Peril(low, number, -1, form, _ORDINARY_TO_RARE)]
    return perils
