"""The kinds of cover that a layout's variables allow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array
from ..._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS, Layout
from ..._reading.table.gap_codes import is_temperature
from .forms import FORMS, Form


@dataclass(frozen=True)
class Peril:
    name: str
    variable: int  # its row in a season's series
    sign: int  # 1 where too much harms, and −1 where too little does
    form: str
    quantiles: tuple[float, ...] = ()  # where the search tries a daily threshold, counted from the harmless end

    @property
    def over_window(self) -> bool:
        """Such a threshold is each zone's normal plus one offset, since totals and means differ widely by place."""
        return FORMS[self.form].over_window


class PerilKinds(NamedTuple):
    """Perils or covers as arrays, so that no choice of them recompiles."""

    variable: Int[Array, "*covers"]
    sign: Int[Array, "*covers"]
    form: Int[Array, "*covers"]  # its place in `FORMS`
    over_window: Bool[Array, "*covers"]
    is_total: Bool[Array, "*covers"]

    @classmethod
    def of(cls, perils: Sequence[Any]) -> "PerilKinds":
        numbers = np.array([(each.variable, each.sign, list(FORMS).index(each.form)) for each in perils], np.int32)
        flags = np.array([(FORMS[each.form].over_window, FORMS[each.form].is_total) for each in perils])
        return cls(*numbers.T, *flags.T)

    def by_form(self, value: Callable[[Form], Float[Array, "*cells"]]) -> Float[Array, "*cells"]:
        """For one cover, in compiled code: what `value` gives for its form."""
        return jax.lax.switch(self.form, [partial(value, form) for form in FORMS.values()])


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
            perils += [Peril("heavy rain", number, 1, "daily", _RARE)] if layout.has_dry_run else []
        else:
            high, low = names.get(variable, (f"high {variable}", f"low {variable}"))
            form = "daily" if variable in names or is_temperature(variable) else "mean"
            perils += [Peril(high, number, 1, form, _ORDINARY_TO_RARE), Peril(low, number, -1, form, _ORDINARY_TO_RARE)]
    return perils
