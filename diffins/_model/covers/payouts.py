"""The last steps of a cover, which turn its value into a share of the sum insured."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._common.arrays import Array, ratio
from .steps import DATE, TIE, Fault, Season, Step, Terms, Values, Wording, Workbook
from .values import Extreme

# The words for the way that a cover pays, with their sign and whether a step pays when the value lies on it.
WAYS = {"above": (1, 1), "below": (-1, 1), "at least": (1, 1), "at most": (-1, 1)}
WAYS |= {"more than": (1, 0), "less than": (-1, 0)}


class Payout(Step):
    source: Any  # the `Step` that makes the value

    def paid(self, value: Array, terms: Terms) -> Array:
        """Give the payout for that value, for NumPy and JAX arrays alike."""
        raise NotImplementedError

    def paid_formula(self, value: str, book: Workbook) -> str:
        raise NotImplementedError

    def value(self, season: Season) -> Values:
        return self.paid(self.source.value(season), season.terms)

    def formula(self, book: Workbook) -> str:
        return self.paid_formula(book.cell("value", self.source.formula(book)), book)


class Row(NamedTuple):
    """The keys of its terms. Between the two levels, the payout rises to the amount. If they are one, it is a step."""

    strike: str
    exit: str
    amount: str


class Table(Payout):
    """Ramps and steps, from the harmless end on. A cover with a strike and an exit is a table of one row."""

    rows: list[Row]
    sign: int  # 1 where it pays above its levels, and −1 below
    pays_on_a_step: int

    def paid(self, value: Array, terms: Terms) -> Array:
        total, earlier = 0 * value, 0.0
        for strike, exit, amount in ([terms[key] for key in row] for row in self.rows):
            beyond, length = self.sign * (value - strike), self.sign * (exit - strike)
            is_reached = (beyond > TIE) | (self.pays_on_a_step > 0) & (beyond >= -TIE)
            share = (length > 0) * (beyond > TIE) * ratio(beyond, length).clip(0, 1) + (length <= 0) * is_reached
            total, earlier = total + (amount - earlier) * share, amount
        return total

    def paid_formula(self, value: str, book: Workbook) -> str:
        added, earlier = [], "0"
        for strike, exit, amount in ([book.term(key) for key in row] for row in self.rows):
            beyond = f"{'-' * (self.sign < 0)}({value}-{strike})"
            step = f"IF({beyond}{'>=-' if self.pays_on_a_step else '>'}{TIE},1,0)"
            ramp = f"IF({beyond}>{TIE},MIN(({value}-{strike})/({exit}-{strike}),1),0)"
            added.append(f"({amount}-{earlier})*IF({exit}={strike},{step},{ramp})")
            earlier = amount
        return f"({'+'.join(added)})"

    def words(self, wording: Wording) -> str:
        side, lines = "above" if self.sign > 0 else "below", []
        for number, (strike, exit, amount) in enumerate([wording.terms[key] for key in row] for row in self.rows):
            if strike != exit:
                start = f"nothing until it is {side} {strike}, then " * (number == 0)
                lines.append(f"{start}rising evenly to {amount} at {exit}")
            else:
                lines.append(f"{amount} at {strike} or {side}" if self.pays_on_a_step else f"{amount} {side} {strike}")
        return "; ".join(lines)

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        words = "its table must run from the harmless end on, and never pay less. Reorder it, or correct 'pays'."
        for earlier, later in pairwise(self.rows):
            yield Fault(self.sign * (terms[later.exit] - terms[earlier.exit]) < 0, (later.exit, earlier.exit), words)
            yield Fault(terms[later.amount] < terms[earlier.amount], (later.amount, earlier.amount), words)
        strike, exit, _ = self.rows[0]
        words = "the exit lies on the harmless side of the strike. Swap them, or correct 'pays'."
        yield Fault(self.sign * (terms[exit] - terms[strike]) < 0, (exit, strike), words)


class Raised(Payout):
    """A payout that is due at all is raised to a least amount."""

    table: Table
    least: str

    def paid(self, value: Array, terms: Terms) -> Array:
        due = self.table.paid(value, terms)
        return (due > 0) * due.clip(terms[self.least])

    def paid_formula(self, value: str, book: Workbook) -> str:
        due = self.table.paid_formula(value, book)
        return f"IF({due}>0,MAX({due},{book.term(self.least)}),0)"

    def words(self, wording: Wording) -> str:
        return f"{self.table.words(wording)}. Any payout is raised to at least {wording.terms[self.least]}"

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        top = self.table.rows[-1].amount
        is_over = (terms[self.least] > terms[top]) & (terms[top] > 0)
        yield Fault(is_over, (self.least, top), "its least payout is more than its greatest. Correct one of them.")


class EachEvent(Payout):
    """Every stretch is paid for, and not only the worst. No day counts in two: those are taken that pay most."""

    source: Extreme
    one: Payout
    limit: str

    def paid(self, value: Array, terms: Terms) -> Array:
        """Give the payout of a season that has one event."""
        return self.one.paid(value, terms).clip(None, terms[self.limit])

    def value(self, season: Season) -> Values:
        stretch = self.source.stretch
        due = self.one.paid(stretch.value(season), season.terms) * stretch.is_whole(season)
        before = jnp.broadcast_to(stretch.before(season), due.shape).clip(-1, season.steps - 1)

        def with_step(step: Array, best: Values) -> Values:
            """`best[n]` is the most that can be paid for the first `n` steps."""
            earlier = jnp.take_along_axis(best, before[..., step, None] + 1, -1)[..., 0]
            return best.at[..., step + 1].set(jnp.maximum(best[..., step], earlier + due[..., step]))

        best = jax.lax.fori_loop(0, due.shape[-1], with_step, jnp.pad(0 * due, [(0, 0)] * 3 + [(0, 1)]))
        return jnp.minimum(best[..., -1:], season.terms[self.limit])

    def words(self, wording: Wording) -> str:
        rule = f"No day counts in two events, and all together pay at most {wording.terms[self.limit]}"
        return f"for each such event, and not only the worst: {self.one.words(wording)}. {rule}"

    def formula(self, book: Workbook) -> str:
        stretch = self.source.stretch
        due = f"IF({stretch.is_whole_formula(book)},{self.one.paid_formula(stretch.formula(book), book)},0)"
        overlapping = f'SUMIF(C$1:C~,">"&({DATE}-{stretch.length(book)}),@$1:@~)'
        added = book.column("adds to the payout", f"MAX({book.column('due for the event', due)}-{overlapping},0)")
        return f"MIN(SUM({book.whole(added)}),{book.term(self.limit)})"
