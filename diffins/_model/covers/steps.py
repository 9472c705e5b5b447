"""What every step of a cover has, and the first two: the series that it reads, and the window that it reads them in.

A step holds the steps that it follows, so a cover is a tree. It holds no number, but only the keys of its terms.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ... import covers
from ..._common.arrays import Array, ratio
from ..._data.weather import WeatherBlock
from ..._reading.calendar import PIECE_OF_YEAR

# A value within this of a threshold or a strike lies on it, as a mean of several stations' 30 °C must.
TIE = 1e-4

Values = Float[Array, "zones units periods #steps"]  # with one step where there is one value for the season
Terms = Mapping[str, Any]


class Season(NamedTuple):
    weather: WeatherBlock
    terms: Mapping[str, Float[Array, "zones units 1 1"]]
    slots: Int[Array, "zones units 1 steps"] | None  # each step's place in a leap year, if the cover needs it

    @property
    def steps(self) -> Int[Array, " steps"]:
        return jnp.arange(self.weather.days.shape[-1])


class Wording(NamedTuple):
    terms: Mapping[str, str]  # each with its unit
    variables: list[str]  # by row, such as "the day's rain"


class Workbook(Protocol):
    """A series is written as the formula of one row of the season's sheet, with `#` for that row's number."""

    def term(self, key: str) -> str: ...

    def variable(self, row: int) -> str: ...

    def column(self, heading: str, formula: str) -> str:
        """Write a column, and give its cell in a row. In it, `@` is that column's letter and `~` the row above."""

    def whole(self, cell: str) -> str:
        """Give the range of all rows of such a cell's column."""

    def cell(self, heading: str, formula: str) -> str:
        """Write a single value, and give its address."""


STEP, DATE, DAYS = "A#", "C#", "D#"  # the step's number from 1, its last day, and its length


class Scale(NamedTuple):
    """What a value is counted in."""

    sort: str = ""  # "level" of a variable, its "sum" or its "degree days", or else "days" or "%"
    row: int | None = None  # of that variable


class Fault(NamedTuple):
    sites: Bool[np.ndarray, " sites"]
    terms: tuple[str, ...]
    words: str


class Step(eqx.Module):
    def value(self, season: Season) -> Values:
        raise NotImplementedError

    def words(self, wording: Wording) -> str:
        raise NotImplementedError

    def formula(self, book: Workbook) -> str:
        raise NotImplementedError

    @property
    def scale(self) -> Scale:
        return Scale()

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        """Tell where its own terms make no sense together."""
        return iter(())

    def walk(self) -> Iterator["Step"]:
        """Go through the steps that it follows, and then itself."""
        for field in vars(self).values():
            for part in field if isinstance(field, tuple) else [field]:
                yield from part.walk() if isinstance(part, Step) else ()
        yield self


class Column(Step):
    row: int

    def value(self, season: Season) -> Values:
        return season.weather.variable(self.row).astype(float)

    def words(self, wording: Wording) -> str:
        return wording.variables[self.row]

    def formula(self, book: Workbook) -> str:
        return book.variable(self.row)

    @property
    def scale(self) -> Scale:
        return Scale("level", self.row)


class Number(Step):
    term: str

    def value(self, season: Season) -> Values:
        return season.terms[self.term]

    def words(self, wording: Wording) -> str:
        return wording.terms[self.term]

    def formula(self, book: Workbook) -> str:
        return book.term(self.term)


def _rounded(value: Array, step: Array) -> Array:
    """A half goes away from 0, as in a spreadsheet, even if a sum has left it a hair short."""
    return jnp.sign(value) * jnp.floor(jnp.abs(value) / step + 0.5 + TIE) * step


class Operator(NamedTuple):
    value: Callable[[Array, Array], Array]
    formula: str
    words: str = ""  # where it is more than a sign in a formula


OPERATORS = {
    "+": Operator(jnp.add, "({0}+{1})", "{0}; plus {1}"),
    "-": Operator(jnp.subtract, "({0}-{1})"),
    "*": Operator(jnp.multiply, "({0}*{1})", "{0}, times {1}"),
    "/": Operator(ratio, "IFERROR({0}/{1},0)"),
    "^": Operator(jnp.power, "({0}^{1})"),
    "min": Operator(jnp.minimum, "MIN({0},{1})", "{0}, counted as at most {1}"),
    "max": Operator(jnp.maximum, "MAX({0},{1})", "{0}, counted as at least {1}"),
    "above": Operator(lambda a, b: 1.0 * (a - b > TIE), f"IF({{0}}-{{1}}>{TIE},1,0)", "{0} is above {1}"),
    "below": Operator(lambda a, b: 1.0 * (b - a > TIE), f"IF({{1}}-{{0}}>{TIE},1,0)", "{0} is below {1}"),
    "at least": Operator(lambda a, b: 1.0 * (b - a <= TIE), f"IF({{1}}-{{0}}>{TIE},0,1)", "{0} is {1} or more"),
    "at most": Operator(lambda a, b: 1.0 * (a - b <= TIE), f"IF({{0}}-{{1}}>{TIE},0,1)", "{0} is {1} or less"),
    "excess": Operator(lambda a, b: jnp.maximum(a - b, 0), "MAX({0}-{1},0)", "how far {0} is above {1}"),
    "shortfall": Operator(lambda a, b: jnp.maximum(b - a, 0), "MAX({1}-{0},0)", "how far {0} is below {1}"),
    "round": Operator(_rounded, f"(SIGN({{0}})*INT(ABS({{0}})/{{1}}+{0.5 + TIE})*{{1}})", "{0}, to the nearest {1}"),
}


class Operation(Step):
    """Arithmetic, on each step of two series or on two values for the season. A comparison gives 1 or 0."""

    operator: str
    left: Any  # a `Step`
    right: Step

    def value(self, season: Season) -> Values:
        return OPERATORS[self.operator].value(self.left.value(season), self.right.value(season))

    def words(self, wording: Wording) -> str:
        return OPERATORS[self.operator].words.format(self.left.words(wording), self.right.words(wording))

    def formula(self, book: Workbook) -> str:
        return OPERATORS[self.operator].formula.format(self.left.formula(book), self.right.formula(book))

    @property
    def scale(self) -> Scale:
        scale = self.left.scale
        if scale.sort == "level" and self.operator not in ("min", "max", "round"):
            scale = scale._replace(sort="sum")
        return Scale() if self.operator == "+" and self.left.scale != self.right.scale else scale


class Formula(Step):
    """Arithmetic on columns, in the words that it was written in."""

    text: str  # with the key of each number in braces
    result: Step

    def value(self, season: Season) -> Values:
        return self.result.value(season) * (season.weather.days > 0)

    def words(self, wording: Wording) -> str:
        return f"[{self.text.format_map(wording.terms)}]"

    def formula(self, book: Workbook) -> str:
        return book.column("formula", f"IF({DAYS}>0,{self.result.formula(book)},0)")


class Window(Step):
    """Its value is 1 inside and 0 outside. In training, an end may take a part of a step."""

    def span(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Give the first and the last step that it can ever hold."""
        raise NotImplementedError

    @property
    def dates(self) -> "Dates":
        raise NotImplementedError


class Dates(Window):
    first: str
    last: str

    def value(self, season: Season) -> Values:
        ends = (season.terms[end][..., 0] for end in (self.first, self.last))
        return covers.smooth_window(len(season.steps), *ends, softness=0)

    def words(self, wording: Wording) -> str:
        return f"from {wording.terms[self.first]} to {wording.terms[self.last]}"

    def formula(self, book: Workbook) -> str:
        return book.column("in the window", f"({STEP}>={book.term(self.first)})*({STEP}<={book.term(self.last)})")

    def span(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        return terms[self.first], terms[self.last]

    @property
    def dates(self) -> "Dates":
        return self

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        words = "'to' comes before 'from' in the season. Correct one of them."
        yield Fault(terms[self.last] < terms[self.first], (self.last, self.first), words)


class Windowed(Step):
    """A step that reads the weather: its `series`, inside its `window`."""

    series: Step
    window: Window

    sort: ClassVar[str] = ""  # of its `Scale`, where that is not the series' own

    @property
    def scale(self) -> Scale:
        scale = self.series.scale
        return Scale("days") if self.sort == "days" else Scale(self.sort or scale.sort, scale.row)


class PeriodLimit(Windowed):
    """A cap on the total of each day, dekad or month, or a least total that counts. A period's steps share alike."""

    period: str
    is_cap: bool
    term: str

    def value(self, season: Season) -> Values:
        values = totals = self.series.value(season)
        if self.period != "day":
            piece = jnp.asarray(PIECE_OF_YEAR[self.period])[season.slots[:, :, 0]]  # type: ignore[index]
            member = jax.nn.one_hot(jnp.cumsum(piece != jnp.roll(piece, 1, -1), axis=-1), 38, dtype=values.dtype)
            totals = (values * self.window.value(season)) @ member @ member.swapaxes(-1, -2)
        limit = season.terms[self.term]
        if self.is_cap:
            return jnp.where(totals > limit, values * ratio(limit, totals), values)
        return values * (limit - totals <= TIE)

    def words(self, wording: Wording) -> str:
        limit = wording.terms[self.term]
        rule = f"at most {limit} of a {self.period}" if self.is_cap else f"no {self.period} under {limit}"
        return f"{self.series.words(wording)} (counting {rule})"

    def formula(self, book: Workbook) -> str:
        value = total = book.column("before its limit", self.series.formula(book))
        if self.period != "day":
            dekad = f"+MIN(INT((DAY({DATE})-1)/10),2)" * (self.period == "dekad")
            piece = book.column(self.period, f"36*YEAR({DATE})+3*MONTH({DATE}){dekad}")
            inside = book.whole(self.window.formula(book))
            total = book.column("its total", f"SUMPRODUCT(({book.whole(piece)}={piece})*{inside}*{book.whole(value)})")
        limit = book.term(self.term)
        if self.is_cap:
            return book.column("capped", f"IF({total}>{limit},{value}*{limit}/{total},{value})")
        return book.column("counted", f"IF({limit}-{total}>{TIE},0,{value})")

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        yield Fault(terms[self.term] <= 0, (self.term,), f"its limit on a {self.period} must be above 0. Correct it.")


class Event(Windowed):
    """The first step of the window on which the series, which is a comparison, holds. It is 1 from then on."""

    def value(self, season: Season) -> Values:
        holds = self.series.value(season) * self.window.value(season) * season.weather.days
        return 1.0 * (jnp.cumsum(holds, axis=-1) > 0)

    def words(self, wording: Wording) -> str:
        return f"the first time {self.window.words(wording)} that {self.series.words(wording)}"

    def formula(self, book: Workbook) -> str:
        holds = f"{self.series.formula(book)}*{self.window.formula(book)}*{DAYS}>0"
        return book.column("the event has come", f"IF({holds},1,N(@~))")


class Counted(Dates):
    """Its first and last step are counted from an event, or from a date if the event does not come."""

    event: Event
    delay: int  # 1 where the count begins on the step after the event, and 0 where on the event's own
    otherwise: str

    def value(self, season: Season) -> Values:
        has_come, terms = self.event.value(season), season.terms
        has_begun = jnp.where(has_come[..., -1:] > 0, has_come, season.steps >= jnp.round(terms[self.otherwise]))
        count = jnp.cumsum(has_begun * (season.weather.days > 0), axis=-1) - self.delay * has_come[..., -1:]
        return jnp.clip(count - terms[self.first], 0, 1) * jnp.clip(terms[self.last] + 2 - count, 0, 1)

    def words(self, wording: Wording) -> str:
        start = f"{'just after' if self.delay else 'from'} {self.event.words(wording)}"
        return f"{super().words(wording)}, counting {start}, or else from {wording.terms[self.otherwise]}"

    def formula(self, book: Workbook) -> str:
        has_come = self.event.formula(book)
        comes = f"MAX({book.whole(has_come)})"
        has_begun = f"IF({comes}>0,{has_come},{STEP}>={book.term(self.otherwise)})"
        count = f"{book.column('count', f'N(@~)+({DAYS}>0)*{has_begun}')}-{self.delay}*{comes}"
        return book.column("in the window", f"({count}>={book.term(self.first)})*({count}<={book.term(self.last)})")

    def span(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        (earliest, latest), otherwise = self.event.window.span(terms), terms[self.otherwise]
        first, last = np.minimum(earliest + self.delay, otherwise), np.maximum(latest + self.delay, otherwise)
        return first + terms[self.first], last + terms[self.last]

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        yield from super().faults(terms, last_step)
        words = "after a late start, its window would run past the season's end. Shorten it, or lengthen the season."
        yield Fault(self.span(terms)[1] > last_step, (self.last, self.otherwise, self.event.window.dates.last), words)


class Until(Window):
    """A window that an event may cut short."""

    whole: Window
    event: Event
    includes: int  # 1 if the event's own step still counts

    def value(self, season: Season) -> Values:
        return self.whole.value(season) * (jnp.cumsum(self.event.value(season), axis=-1) <= self.includes)

    def words(self, wording: Wording) -> str:
        end = "with" if self.includes else "just before"
        return f"{self.whole.words(wording)}, but ending {end} {self.event.words(wording)}"

    def formula(self, book: Workbook) -> str:
        since = book.column("steps since the event", f"N(@~)+{self.event.formula(book)}")
        return book.column("still in the window", f"{self.whole.formula(book)}*({since}<={self.includes})")

    def span(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        return self.whole.span(terms)

    @property
    def dates(self) -> Dates:
        return self.whole.dates
