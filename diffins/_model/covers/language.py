"""From the keys that state a cover to its steps and its terms.

A statement is a cover's keys as a sheet has them, with "" in place of every number. A run stores it, so the meaning of
a key never changes.
"""

import ast
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

from .payouts import WAYS, EachEvent, Payout, Raised, Row, Table
from .steps import Column, Counted, Dates, Event, Formula, Number, Operation, PeriodLimit, Scale, Step, Until, Window
from .values import Against, Days, DegreeDays, Extreme, Mean, Reached, RunningTotal, Spell, Total

COMPARISONS = ("above", "below", "at least", "at most")
MEASURES = ("total", "mean", "degree days", "days", "longest spell", "wettest days", "driest days")
_OF_RAIN = ("total", "wettest days", "driest days")  # unless they say otherwise
_PERIOD_LIMITS = {
    key: (period, key.endswith("cap"))
    for period in ("day", "dekad", "month")
    for key in (f"ignore {period}s below", f"{period} cap")
}
_STARTS, _ENDS = {"starts after": 1, "starts on": 0}, {"ends on": 1, "ends before": 0}
# In the order in which they apply.
_ADJUSTMENTS = {"excess over": "excess", "shortfall from": "shortfall", "value floor": "max", "value cap": "min"}
_ADJUSTMENTS |= {"round to": "round", "weight": "*"}

_READING_KEYS = ("measure", "of", "formula", *COMPARISONS, "days", "from", "to")
_PART_KEYS = (*_READING_KEYS, *_PERIOD_LIMITS, *_STARTS, *_ENDS, "as", "normal", "deviation", *_ADJUSTMENTS)
_PAYOUT_KEYS = ("pays", "pays for", "strike", "exit", "rate", "event limit", "steps", "ramps", "least payout", "limit")
COVER_KEYS = (*_PART_KEYS, "parts", *_PAYOUT_KEYS)
# The keys that have further keys below them: one set, or a list of sets.
EVENTS = dict.fromkeys(_STARTS, (*_READING_KEYS, "else")) | dict.fromkeys(_ENDS, _READING_KEYS)
LISTS = {"parts": _PART_KEYS, "steps": ("at", "payout"), "ramps": ("at", "payout")}
CHOICES = {
    "measure": MEASURES,
    "as": ("percent of normal", "z-score"),
    "pays": tuple(WAYS),
    "pays for": ("worst event", "each event"),
}

# How a formula is read.
_MOST_CHARACTERS, _MOST_TOKENS = 400, 60
_TOKEN = re.compile(r""""([^"{}]+)"|'([^'{}]+)'|\b(?!(?:min|max) *\()([^\W\d]\w*)|(?<![\w.])(\d*\.?\d+)""")
_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_SIGNS |= {ast.Gt: "above", ast.Lt: "below", ast.GtE: "at least", ast.LtE: "at most"}
_REMEDY = "Use columns, numbers, + - * / ^, brackets, min(a, b), max(a, b) and one of > < >= <= in each bracket."

Path = tuple[str | int, ...]


class Misstated(Exception):
    def __init__(self, path: Path, words: str) -> None:
        self.path, self.words = path, words


class Term(NamedTuple):
    """A number of a cover.

    Its `kind` is "date", "count" (of steps from an event), "days", "setting" (of the series or the value), "fixed",
    "record" (a normal or a deviation), "level" (of the value, in the payout), "rate" or "money".
    """

    path: Path  # of its key in the statement
    kind: str
    scale: Scale = Scale()
    written: float | None = None  # where the statement itself has it, as a formula does

    @property
    def word(self) -> str:
        """Name it as a table of zones does, as in "part 2 weight"."""
        words = " ".join(str(key + 1) if isinstance(key, int) else key for key in self.path)
        return reduce(lambda text, key: text.replace(f"{key} ", f"{key[:-1]} "), LISTS, words)


class Composition(NamedTuple):
    value: Step
    payout: Payout | None  # a cover of a ramp's index has none
    terms: dict[str, Term]
    columns: dict[str, Path]  # the names of the weather that it reads, in the order of their `rows`

    @property
    def last_step(self) -> Step:
        return self.payout or self.value

    @property
    def is_plain(self) -> bool:
        """Tell whether it pays by one strike, exit and limit, with no further rule."""
        return isinstance(self.payout, Table) and "strike" in self.terms


@lru_cache(4096)
def composed(statement: str, rows: tuple[int, ...] | None = None) -> Composition:
    """Build a cover from its statement in JSON. Without their `rows` in the weather, its columns count from 0."""
    keys = _Keys(json.loads(statement), (), rows)
    value = _value(keys)
    payout = _payout(keys, value) if keys.has("pays") else None
    keys.refuse_the_rest()
    return Composition(value, payout, keys.terms, keys.columns)


@dataclass
class _Keys:
    """One set of a statement's keys. Each is struck off as it is used."""

    left: dict[str, Any]
    path: Path
    rows: tuple[int, ...] | None
    terms: dict[str, Term] = field(default_factory=dict)
    columns: dict[str, Path] = field(default_factory=dict)

    def has(self, key: str) -> bool:
        return key in self.left

    def fail(self, words: str, *keys: str) -> NoReturn:
        raise Misstated((*self.path, *keys), words)

    def one_of(self, keys: Any) -> str | None:
        if len(found := [key for key in keys if self.has(key)]) > 1:
            self.fail(f"has both {found[0]!r} and {found[1]!r}. Keep one.", found[1])
        return found[0] if found else None

    def below(self, key: str) -> "_Keys":
        return replace(self, left=self.left.pop(key), path=(*self.path, key))

    def each(self, key: str) -> list["_Keys"]:
        return [replace(self, left=own, path=(*self.path, key, n)) for n, own in enumerate(self.left.pop(key))]

    def term(self, key: str, kind: str, scale: Scale = Scale(), name: str = "") -> str:  # noqa: B008
        """Give the key of a new term. Only a cover's own have a `name` that is not their word."""
        self.left.pop(key, None)
        term = Term((*self.path, key), kind, scale)
        self.terms[name := (not self.path and name) or term.word] = term
        return name

    def number(self, value: float, is_fixed: bool) -> str:
        count = sum(term.path[:-1] == (*self.path, "formula") for term in self.terms.values())
        term = Term((*self.path, "formula", count), "fixed" if is_fixed else "setting", written=value)
        self.terms[term.word] = term
        return term.word

    def column(self, name: str, key: str) -> Column:
        self.columns.setdefault(name, (*self.path, key))
        number = list(self.columns).index(name)
        return Column(self.rows[number] if self.rows else number)

    def refuse_the_rest(self) -> None:
        for key in self.left:
            hint = " Payment begins at the 'strike'." if key in COMPARISONS else ""
            self.fail(f"takes no {key!r} here. Remove it.{hint}", key)


def _series(keys: _Keys, is_rain_unless_said: bool) -> Step:
    if (key := keys.one_of(("of", "formula"))) is None and not is_rain_unless_said:
        keys.fail("does not say what weather it is on. Add a line such as 'of: tmax'.")
    if key != "formula":
        return keys.column(keys.left.pop("of", "rain"), "of")
    try:
        return parsed(keys.left.pop(key), lambda name: keys.column(name, "formula"), keys.number)
    except ValueError as error:
        keys.fail(f"is refused: {error}", "formula")


def _compared(keys: _Keys, series: Step, operators: dict[str, str]) -> Operation:
    if (key := keys.one_of(operators)) is None:
        keys.fail(f"needs one daily threshold. Give it one of {', '.join(map(repr, operators))}.")
    return Operation(operators[key], series, Number(keys.term(key, "setting", series.scale, "threshold")))


def _holds(keys: _Keys, series: Step) -> Operation:
    return _compared(keys, series, dict(zip(COMPARISONS, COMPARISONS, strict=True)))


def _days(keys: _Keys) -> str:
    return keys.term("days", "days", Scale("days"), "threshold")


def _dates(keys: _Keys, kind: str = "date") -> tuple[str, str]:
    return keys.term("from", kind, name="first"), keys.term("to", kind, name="last")


def _event(keys: _Keys) -> Event:
    measure = keys.left.pop("measure", "total" if keys.has("days") else None)
    if measure not in (None, "total"):
        keys.fail("has an event, whose measure can only be 'total'. Without one, a single reading counts.", "measure")
    series, window = _series(keys, measure is not None), Dates(*_dates(keys))
    if measure:
        series = RunningTotal(series, window, _days(keys) if keys.has("days") else None)
    holds = _holds(keys, series)
    keys.refuse_the_rest()
    return Event(Reached(holds) if measure else holds, window)


def _window(keys: _Keys) -> Window:
    start, end = keys.one_of(_STARTS), keys.one_of(_ENDS)
    window: Window = Dates(*_dates(keys, "count" if start else "date"))
    if start:
        otherwise = (own := keys.below(start)).term("else", "date")
        window = Counted(window.dates.first, window.dates.last, _event(own), _STARTS[start], otherwise)
    return Until(window, _event(keys.below(end)), _ENDS[end]) if end else window


def _measure(keys: _Keys) -> Step:
    if (measure := keys.left.pop("measure", None)) is None:
        keys.fail("lacks 'measure'. Add it.")
    series, window = _series(keys, measure in _OF_RAIN), _window(keys)
    for key in filter(keys.has, _PERIOD_LIMITS):
        if _PERIOD_LIMITS[key][0] != "day" and measure != "total":
            keys.fail(f"has {key!r}, which is only for the measure 'total'. Remove it.", key)
        limit = keys.term(key, "setting", series.scale._replace(sort="level" if key.startswith("day") else "sum"))
        series = PeriodLimit(series, window, *_PERIOD_LIMITS[key], limit)
    match measure:
        case "total":
            return Total(series, window)
        case "mean":
            return Mean(series, window)
        case "degree days":
            return DegreeDays(_compared(keys, series, {"above": "excess", "below": "shortfall"}), window)
        case "days":
            return Days(_holds(keys, series), window)
        case "longest spell":
            return Extreme(Spell(_holds(keys, series), window), 1)
    return Extreme(RunningTotal(series, window, _days(keys)), 1 if measure == "wettest days" else -1)


def _value(keys: _Keys) -> Step:
    value = _sum_of_parts(keys) if keys.has("parts") else _measure(keys)
    if against := keys.left.pop("as", None):
        normal = keys.term("normal", "record", value.scale)
        spread = value.scale._replace(sort="sum") if value.scale.sort == "level" else value.scale
        value = Against(value, normal, keys.term("deviation", "record", spread) if against == "z-score" else None)
    for key in filter(keys.has, _ADJUSTMENTS):
        if key == "weight" and not keys.path:
            keys.fail("has a 'weight', which is only for one of its 'parts'. Remove it.", key)
        scale = Scale() if key in ("weight", "round to") else value.scale
        term = keys.term(key, "fixed" if key == "round to" else "setting", scale)
        value = Operation(_ADJUSTMENTS[key], value, Number(term))
    return value


def _sum_of_parts(keys: _Keys) -> Step:
    """A part that does not say what it measures, or of what, takes that from its cover."""
    common, values = {key: keys.left.pop(key) for key in ("measure", "of") if keys.has(key)}, []
    for part in keys.each("parts"):
        part.left = {key: text for key, text in common.items() if key != "of" or not part.has("formula")} | part.left
        values.append(_value(part))
        part.refuse_the_rest()
    return reduce(lambda left, right: Operation("+", left, right), values)


def _payout(keys: _Keys, value: Step) -> Payout:
    way, is_each = WAYS[keys.left.pop("pays")], keys.left.pop("pays for", None) == "each event"
    table = Table(value, _rows(keys, value.scale, is_each), *way)
    payout = Raised(value, table, keys.term("least payout", "money")) if keys.has("least payout") else table
    if not is_each:
        return payout
    if not isinstance(value, Extreme) or value.side != way[0]:
        keys.fail("pays for each event, which needs a plain spell, or wettest or driest days. Correct it.", "pays for")
    return EachEvent(value, payout, keys.term("limit", "money"))


def _rows(keys: _Keys, scale: Scale, is_each: bool) -> list[Row]:
    if (kind := keys.one_of(("steps", "ramps"))) is None:
        levels = [keys.term(key, "level", scale) for key in ("strike", "exit")]
        keys.term("rate", "rate", scale)
        return [Row(*levels, keys.term("event limit" if is_each else "limit", "money"))]  # type: ignore[call-arg]
    points = [(row.term("at", "level", scale), row.term("payout", "money")) for row in keys.each(kind)]
    if not is_each:  # its last amount is the most that it pays
        keys.terms["limit"] = keys.terms.pop(points[-1][1])
        points[-1] = points[-1][0], "limit"
    pairs = pairwise([points[0], *points])
    return [Row(earlier if kind == "ramps" else level, level, amount) for (earlier, _), (level, amount) in pairs]


def parsed(text: str, column: Callable[[str], Step], number: Callable[[float, bool], str]) -> Formula:
    """Read a formula such as `max(tmax - 10, 0) / 2` into steps, or raise `ValueError`. It is never run as code.

    `number` makes a term of a value, and is told whether it is fixed.
    """
    if len(text) > _MOST_CHARACTERS or len(_TOKEN.findall(text)) > _MOST_TOKENS:
        raise ValueError(f"a formula may have {_MOST_CHARACTERS} characters and {_MOST_TOKENS} terms. Shorten it.")
    text, leaves = text.replace("**", "^").replace("−", "-").replace("×", "*"), dict[str, Step]()

    def as_leaf(found: re.Match) -> str:
        if found[4] is None:
            leaves[f"_{found.start()}"] = column(found[found.lastindex or 0])
        else:
            is_power = text[: found.start()].rstrip().endswith("^")
            if is_power and found[4] not in ("2", "3", "4"):
                raise ValueError("a power must be 2, 3 or 4. Correct it.")
            leaves[f"_{found.start()}"] = Number(number(float(found[4]), is_power))
        return f"_{found.start()}"

    def as_term(found: re.Match) -> str:
        leaf = leaves[f"_{found.start()}"]
        return f"{{{leaf.term}}}" if isinstance(leaf, Number) else found[0]

    def step_of(node: ast.expr) -> Step:
        match node:
            case ast.Name(name) if name in leaves:
                return leaves[name]
            case ast.UnaryOp(ast.USub(), operand):
                return Operation("-", Number(number(0.0, True)), step_of(operand))
            case ast.BinOp(left, ast.Pow(), right) if not isinstance(step_of(right), Number):
                pass
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _SIGNS:
                return Operation(_SIGNS[type(sign)], step_of(left), step_of(right))
            case ast.Call(ast.Name("min" | "max" as name), [_, _, *_] as values, []):
                return reduce(lambda left, right: Operation(name, left, right), map(step_of, values))
        raise ValueError(f"the formula has something that is not understood. {_REMEDY}")

    plain = _TOKEN.sub(as_leaf, text).replace("^", "**")
    depth = plain.count("(") + plain.count("-")
    try:
        if not re.fullmatch(r"(_\d+|min|max|[-+*/(),<>= ])+", plain) or depth > _MOST_TOKENS:
            raise SyntaxError
        tree = ast.parse(plain, mode="eval")
    except SyntaxError:
        raise ValueError(f"the formula cannot be read. {_REMEDY}") from None
    return Formula(_TOKEN.sub(as_term, text), step_of(tree.body))
