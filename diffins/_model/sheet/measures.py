"""What a cover of a term sheet measures in its window."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._common.arrays import Array, Scalar, ratio
from ..covers.forms import SheetCells

Steps = Float[Array, "*#seasons steps"]
Value = Float[Array, "*seasons"]
# A value within this of a threshold or a strike lies on it, as a mean of several stations' 30 °C must.
TIE = 1e-4


class Window(NamedTuple):
    series: Steps
    inside: Steps  # 1 in the window and 0 outside. In training, an end may take a part of a step
    days: Steps
    threshold: Float[Array, "*#seasons 1"]
    side: Scalar  # 1 where a day counts above the threshold, and −1 below

    @property
    def beyond(self) -> Steps:
        return self.side * (self.series - self.threshold)


class Measure:
    name: ClassVar[str]  # as a sheet and a run spell it
    has_daily_threshold: ClassVar[bool] = False
    grows_with_window: ClassVar[bool] = False
    counts_days: ClassVar[bool] = False
    needs_rain: ClassVar[bool] = False
    needs_daily_rows: ClassVar[bool] = False

    def value(self, window: Window) -> Value:
        raise NotImplementedError

    def unit(self, of_variable: str) -> str:
        return "days" if self.counts_days else of_variable

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        """Describe the measure, from such as "the day's rain" and "above 30 mm"."""
        raise NotImplementedError

    def formula(self, cells: SheetCells, running: str) -> str:
        """Give the measure's formula in a spreadsheet. `running` is the range of any `running_formula`."""
        return f"MAX({running})"

    def running_formula(self, cells: SheetCells, today: SheetCells, before: str) -> str | None:
        """Give, for a measure that needs a column of its own, one day's cell, from the one `before` it."""
        return None


class Total(Measure):
    name = "total"
    grows_with_window = needs_rain = True

    def value(self, window: Window) -> Value:
        return jnp.sum(window.inside * window.series, axis=-1)

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        return "total rain"

    def formula(self, cells: SheetCells, running: str) -> str:
        return cells.total


class Mean(Measure):
    name = "mean"

    def value(self, window: Window) -> Value:
        days = window.inside * window.days
        return ratio(jnp.sum(days * window.series, axis=-1), days.sum(axis=-1))

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        return f"the average of {series}"

    def formula(self, cells: SheetCells, running: str) -> str:
        return cells.mean


class DegreeDays(Measure):
    name = "degree days"
    has_daily_threshold = grows_with_window = True

    def value(self, window: Window) -> Value:
        return jnp.sum(window.inside * window.days * jnp.maximum(window.beyond, 0.0), axis=-1)

    def unit(self, of_variable: str) -> str:
        return {"°C": "°C days", "mm": "mm days", "mm a day": "mm"}.get(of_variable, "")

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        return f"how far {series} is {condition}, added up over the days"

    def formula(self, cells: SheetCells, running: str) -> str:
        beyond = cells.beyond(cells.values)
        return f"SUMPRODUCT({cells.in_window}*{cells.days}*({beyond}>0)*{beyond})"


class Days(Measure):
    name = "days"
    has_daily_threshold = grows_with_window = counts_days = True

    def value(self, window: Window) -> Value:
        return jnp.sum(window.inside * window.days * (window.beyond > TIE), axis=-1)

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        return f"the number of days on which {series} is {condition}"

    def formula(self, cells: SheetCells, running: str) -> str:
        return f"SUMPRODUCT({cells.in_window}*{cells.days}*({cells.beyond(cells.values)}>{TIE}))"


class LongestSpell(Measure):
    """Only a spell's days inside the window count."""

    name = "longest spell"
    has_daily_threshold = counts_days = needs_daily_rows = True

    def value(self, window: Window) -> Value:
        ends_spell = (window.beyond <= TIE) & (window.days > 0)
        elapsed = jnp.cumsum(window.inside * window.days, axis=-1)
        last_end = jax.lax.cummax(jnp.where(ends_spell, jnp.arange(elapsed.shape[-1]), -1), ends_spell.ndim - 1)
        elapsed = jnp.broadcast_to(elapsed, last_end.shape)
        return jnp.max(elapsed - (last_end >= 0) * jnp.take_along_axis(elapsed, last_end.clip(0), -1), axis=-1)

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        return f"the most days in a row on which {series} is {condition}"

    def running_formula(self, cells: SheetCells, today: SheetCells, before: str) -> str:
        goes_on = f"OR({today.days}=0,{today.beyond(today.values)}>{TIE})"
        return f"IF({goes_on},{before}+{today.in_window}*{today.days},0)"


class WettestDays(Measure):
    """Its threshold is the number of days."""

    name = "wettest days"
    needs_rain = needs_daily_rows = True

    def value(self, window: Window) -> Value:
        so_far = jnp.cumsum(window.inside * window.series, axis=-1)
        steps = jnp.arange(so_far.shape[-1])
        # A leap day that the year lacks is stepped over.
        lacking = jnp.max(jnp.where(window.days > 0, -1, steps), axis=-1, keepdims=True)

        def wettest(count: Array) -> Value:
            before = jnp.broadcast_to(steps - count - ((steps - count < lacking) & (lacking <= steps)), so_far.shape)
            return jnp.max(so_far - (before >= 0) * jnp.take_along_axis(so_far, before.clip(0), -1), axis=-1)

        whole, part = jnp.divmod(jnp.maximum(window.threshold, 1), 1)  # only training has a part of a day
        shorter, longer = (wettest(whole.astype(jnp.int32) + more) for more in (0, 1))
        return shorter + part[..., 0] * (longer - shorter)

    def in_words(self, series: str, condition: str, threshold: float) -> str:
        return "the rain of the wettest day" if threshold == 1 else f"the most rain in {threshold:g} days in a row"

    def running_formula(self, cells: SheetCells, today: SheetCells, before: str) -> str:
        is_recent = f"({cells.dates}<={today.dates})*({cells.dates}>{today.dates}-{cells.threshold})"
        return f"SUMPRODUCT({cells.in_window}*{is_recent}*{cells.values})"


MEASURES: dict[str, Measure] = {
    each.name: each for each in (Total(), Mean(), DegreeDays(), Days(), LongestSpell(), WettestDays())
}
