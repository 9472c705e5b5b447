"""The steps that make a value for the season: a measure of a window, and that measure against the zone's record."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._common.arrays import Array, ratio
from .steps import DATE, DAYS, Fault, Operation, Scale, Season, Step, Terms, Values, Windowed, Wording, Workbook


def _total(values: Values) -> Values:
    """As a product, this is about twice as quick on a CPU as a sum is."""
    return values @ jnp.ones((values.shape[-1], 1), values.dtype)


class Total(Windowed):
    sort = "sum"

    def value(self, season: Season) -> Values:
        return _total(self.window.value(season) * self.series.value(season))

    def words(self, wording: Wording) -> str:
        return f"the total of {self.series.words(wording)} {self.window.words(wording)}"

    def formula(self, book: Workbook) -> str:
        added = book.column("adds", f"{self.window.formula(book)}*{self.series.formula(book)}")
        return book.cell("total", f"SUM({book.whole(added)})")


class OverDays(Windowed):
    """A sum in which each step counts once for each of its days."""

    def value(self, season: Season) -> Values:
        days = self.window.value(season) * season.weather.days
        return _total(days * self.series.value(season))

    def formula(self, book: Workbook) -> str:
        added = book.column("adds", f"{self.window.formula(book)}*{DAYS}*{self.series.formula(book)}")
        return book.cell("sum over the days", f"SUM({book.whole(added)})")


class DegreeDays(OverDays):
    """Its series is an excess or a shortfall."""

    sort = "degree days"

    def words(self, wording: Wording) -> str:
        return f"{self.series.words(wording)}, added up over the days {self.window.words(wording)}"


class Days(OverDays):
    """Its series is a comparison."""

    sort = "days"

    def words(self, wording: Wording) -> str:
        return f"the number of days {self.window.words(wording)} on which {self.series.words(wording)}"


class Mean(OverDays):
    def value(self, season: Season) -> Values:
        days = jnp.sum(self.window.value(season) * season.weather.days, axis=-1, keepdims=True)
        return ratio(super().value(season), days)

    def words(self, wording: Wording) -> str:
        return f"the average of {self.series.words(wording)} {self.window.words(wording)}"

    def formula(self, book: Workbook) -> str:
        days = f"SUMPRODUCT({book.whole(self.window.formula(book))}*{book.whole(DAYS)})"
        return book.cell("average", f"IFERROR({super().formula(book)}/{days},0)")


class Stretch(Windowed):
    """Days in a row, inside the window. Its value on a step is that of the stretch which ends there."""

    def before(self, season: Season) -> Int[Array, "zones units periods steps"]:
        """Give the last step before each stretch, or −1."""
        raise NotImplementedError

    def length(self, book: Workbook) -> str:
        """Give the formula of each stretch's number of days."""
        raise NotImplementedError

    def is_whole(self, season: Season) -> Values:
        return self.window.value(season) > 0

    def is_whole_formula(self, book: Workbook) -> str:
        return f"{self.window.formula(book)}>0"

    def summed(self, values: Values, season: Season) -> Values:
        so_far, before = jnp.broadcast_arrays(jnp.cumsum(self.window.value(season) * values, -1), self.before(season))
        return so_far - (before >= 0) * jnp.take_along_axis(so_far, before.clip(0), -1)


class Spell(Stretch):
    """Its series is a comparison, and its value is for how many days that has held."""

    sort = "days"

    def before(self, season: Season) -> Int[Array, "zones units periods steps"]:
        ends_spell = (self.series.value(season) == 0) & (season.weather.days > 0)
        return jax.lax.cummax(jnp.where(ends_spell, season.steps, -1), ends_spell.ndim - 1)

    def value(self, season: Season) -> Values:
        return self.summed(season.weather.days, season)

    def words(self, wording: Wording) -> str:
        return f"number of days in a row on which {self.series.words(wording)}"

    def formula(self, book: Workbook) -> str:
        goes_on = f"OR({DAYS}=0,{self.series.formula(book)}>0)"
        return book.column("days in a row", f"IF({goes_on},N(@~)+{self.window.formula(book)}*{DAYS},0)")

    length = formula


class RunningTotal(Stretch):
    """The total of so many days in a row, or with no such `count` of all the window's steps so far."""

    count: str | None

    sort = "sum"

    def before(self, season: Season) -> Int[Array, "zones units periods steps"]:
        if self.count is None:
            return jnp.full_like(season.steps, -1)
        steps, count = season.steps, jnp.round(season.terms[self.count]).clip(1).astype(jnp.int32)
        is_lacking = (season.weather.days == 0) & (jnp.roll(season.weather.days, -1, -1) > 0)
        lacking = jnp.max(jnp.where(is_lacking, steps, -1), axis=-1, keepdims=True)  # a leap day, to be stepped over
        return steps - count - ((steps - count < lacking) & (lacking <= steps))

    def value(self, season: Season) -> Values:
        return self.summed(self.series.value(season), season)

    def is_whole(self, season: Season) -> Values:
        if self.count is None:
            return super().is_whole(season)
        days = season.weather.days
        there_are = jnp.sum(self.window.value(season) * days, axis=-1, keepdims=True)
        return self.summed(days, season) > jnp.minimum(jnp.round(season.terms[self.count]), there_are) - 0.5

    def words(self, wording: Wording) -> str:
        over = f"over {wording.terms[self.count]} in a row" if self.count else "so far"
        return f"total of {self.series.words(wording)} {over}"

    def formula(self, book: Workbook) -> str:
        return self._summed_formula(book, "total", self.series.formula(book))

    def length(self, book: Workbook) -> str:
        return book.term(self.count) if self.count else "366"

    def is_whole_formula(self, book: Workbook) -> str:
        if self.count is None:
            return super().is_whole_formula(book)
        there_are = f"SUMPRODUCT({book.whole(self.window.formula(book))}*{book.whole(DAYS)})"
        return f"{self._summed_formula(book, 'days', DAYS)}>=MIN({book.term(self.count)},{there_are})"

    def _summed_formula(self, book: Workbook, heading: str, series: str) -> str:
        added, dates = book.column(f"{heading} added", f"{self.window.formula(book)}*{series}"), book.whole(DATE)
        is_recent = f"({dates}<={DATE})*({dates}>{DATE}-{self.length(book)})"
        return book.column(f"running {heading}", f"SUMPRODUCT({is_recent}*{book.whole(added)})")

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        if self.count:
            first, last = self.window.dates.first, self.window.dates.last
            words = "its window is shorter than its number of days. Correct one of them."
            yield Fault(terms[self.count] > terms[last] - terms[first] + 1, (self.count, first, last), words)


class Reached(Step):
    """A comparison of a running total, which holds only where all of that total's days lie in the window."""

    comparison: Operation

    def value(self, season: Season) -> Values:
        return self.comparison.value(season) * self.comparison.left.is_whole(season)

    def words(self, wording: Wording) -> str:
        return f"the {self.comparison.words(wording)}"

    def formula(self, book: Workbook) -> str:
        return f"{self.comparison.formula(book)}*({self.comparison.left.is_whole_formula(book)})"


class Extreme(Step):
    """The greatest of a window's stretches, or with a `side` of −1 the least."""

    stretch: Stretch
    side: int

    def value(self, season: Season) -> Values:
        values, is_whole = jnp.broadcast_arrays(self.stretch.value(season), self.stretch.is_whole(season))
        found = jnp.max(self.side * values, axis=-1, keepdims=True, where=is_whole, initial=-jnp.inf)
        return self.side * jnp.where(is_whole.any(axis=-1, keepdims=True), found, 0.0)

    def words(self, wording: Wording) -> str:
        which = "greatest" if self.side > 0 else "least"
        return f"the {which} {self.stretch.words(wording)}, {self.stretch.window.words(wording)}"

    def formula(self, book: Workbook) -> str:
        whole = book.column("whole", f'IF({self.stretch.is_whole_formula(book)},{self.stretch.formula(book)},"")')
        return book.cell("extreme", f"{'MAX' if self.side > 0 else 'MIN'}({book.whole(whole)})")

    @property
    def scale(self) -> Scale:
        return self.stretch.scale


class Against(Step):
    """A value as a percentage of the zone's normal, or with a `deviation` as a z-score."""

    source: Step
    normal: str
    deviation: str | None

    def value(self, season: Season) -> Values:
        value, normal = self.source.value(season), season.terms[self.normal]
        return ratio(value - normal, season.terms[self.deviation]) if self.deviation else 100 * ratio(value, normal)

    def words(self, wording: Wording) -> str:
        value, normal = self.source.words(wording), wording.terms[self.normal]
        if self.deviation:
            return f"{value}, less its normal of {normal}, over its deviation of {wording.terms[self.deviation]}"
        return f"{value}, in per cent of its normal of {normal}"

    def formula(self, book: Workbook) -> str:
        value, normal = self.source.formula(book), book.term(self.normal)
        if self.deviation:
            return book.cell("z-score", f"({value}-{normal})/{book.term(self.deviation)}")
        return book.cell("per cent of normal", f"100*{value}/{normal}")

    @property
    def scale(self) -> Scale:
        return Scale("" if self.deviation else "%")

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        divisor = self.deviation or self.normal
        yield Fault(terms[divisor] <= 0, (divisor,), f"its {divisor} is not above 0. State one, or move its dates.")
