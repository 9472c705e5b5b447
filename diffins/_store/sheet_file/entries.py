"""What a sheet's files are made of: the words for its terms, and YAML values as text with their lines."""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import yaml

from ..._common.errors import InputError
from ..._common.rounding import to_digits
from ..._model.covers.language import Term
from ..._model.covers.stated import StatedCover
from ..._model.sheet.given import Key, Percentile
from ..._reading.calendar import DATE_REMEDY, slot_in
from ..._reading.quantities import DEPTHS, TEMPERATURES, Unit, unit_named
from ..._reading.table.numbers import amounts_in
from ..._reading.table.table import tidy

# Degree days under a name that suits rain or soil water.
DAILY_EXCESS = "daily excess"
# The `data` settings that say how weather is read, and so belong to a sheet.
WEATHER_KEYS = (
    *("date", "zone", "weather_zone", "features", "tmax", "tmin", "rain", "units", "max_missing"),
    *("missing", "trace", "flags", "accumulated", "roles"),
)
# The rule of the price. Keys that name a file or code are left out, since only the user may name those.
PRICING_KEYS = (
    *("name", "loading", "cost_of_capital", "brokerage", "capital_tail", "allocation", "uncertainty_loading"),
    *("expenses", "scenarios"),
)
BY_ZONE = "by zone"
_UNIT_REMEDY = "A term is in mm, °C or days, unless it ends in a unit that fits it, as in 95 °F, 4 in or 2 per in."
OF_THE_SHEET = {key: Term((key,), "money") for key in ("cap", "franchise")}


def terms_of(covers: list[StatedCover]) -> dict[Key, Term]:
    """List a sheet's own terms, under the name "", and then those of its covers."""
    terms = {("", key): term for key, term in OF_THE_SHEET.items()}
    return terms | {(cover.name, key): term for cover in covers for key, term in cover.steps.terms.items()}


def is_amount(term: Term) -> bool:
    return term.kind in ("money", "rate")


def fault_of(term: Term, value: float) -> str | None:
    """Why no cover can have that number."""
    if (is_amount(term) and value < 0) or (term.kind == "rate" and value == 0):
        return f"A {term.path[-1]} cannot be {'negative' if value else '0'}. For no cover, write a limit of 0."
    if term.kind == "days" and (value < 1 or value % 1):
        return "The number of days must be whole, and at least 1."
    return "It must be above 0." if term.path[-1] == "round to" and value <= 0 else None


_WITH_UNIT = re.compile(r"(?i)(.*\d) *(per\b|/)? *(\D*?)[ -]*(\bdays?)?")


def split_unit(text: str, term: Term) -> tuple[str, Unit | None]:
    """Take the unit off a term such as `95 °F`, `18 days` or `2 per mm`. One that does not fit the term is left on."""
    if not (found := _WITH_UNIT.fullmatch(text)):
        return text, None
    number, per, words, days = found.groups()
    sort, unit = term.scale.sort, None if term.scale.row is None else unit_named(words, (*TEMPERATURES, *DEPTHS))
    fits = {"days": days and not words, "%": words == "%" and not days}.get(
        sort, unit and (not days or sort == "degree days")
    )
    return (number, unit) if fits and bool(per) == (term.kind == "rate") else (text, None)


def in_standard_unit(value: float, unit: Unit | None, term: Term) -> float:
    """Only a level of temperature has an offset. A sum of degrees has none."""
    if unit is None:
        return value
    offset = unit.offset * (term.scale.sort == "level")
    return round(value / unit.factor if term.kind == "rate" else value * unit.factor + offset, 9)


_MOST_BYTES, _MOST_DEPTH = 250_000, 10
_PERCENTILE = re.compile(r"(?i)p(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?)(?:st|nd|rd|th)? percentile")


@dataclass(frozen=True)
class Entry:
    """YAML's own types are not used: they would turn 010 into 8, and NO into false."""

    file: Path
    node: yaml.Node
    key: str

    @classmethod
    def of_file(cls, path: Path) -> "Entry":
        try:
            with path.open("rb") as file:
                content = file.read(_MOST_BYTES + 1)
            _refuse_oversize(path, content)
            node = yaml.compose(content, yaml.SafeLoader)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the sheet's path.") from None
        except yaml.MarkedYAMLError as error:
            mark = (error.context_mark if isinstance(error, yaml.scanner.ScannerError) else None) or error.problem_mark
            raise InputError(
                f"{path}, line {mark.line + 1 if mark else 1}: this is not YAML ({error.problem}). Indent with spaces, "
                "put a space after each colon, and put quotes around text that holds one."
            ) from None
        except yaml.reader.ReaderError as error:
            line = content[: error.position].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: this is not text in UTF-8. Save the sheet as that.") from None
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"{path}, line 1: this is not a term sheet. One is a YAML file with a list of 'covers:'.")
        return cls(path, node, "the sheet")

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.node.start_mark.line + 1}"

    def fail(self, fault: str) -> NoReturn:
        raise InputError(f"{self.place}: {fault}")

    def mapping(self, known: Collection[str] | None) -> dict[str, "Entry"]:
        if not isinstance(self.node, yaml.MappingNode):
            self.fail(f"{self.key} needs lines of 'key: value' below it. Check their indents.")
        found: dict[str, Entry] = {}
        for name, value in self.node.value:
            key = Entry(self.file, name, "a key")
            if (text := key.text if known is None else key.one_of(known, "key")) in found:
                key.fail(f"{text!r} is given twice. Remove one, or start a new cover with a dash.")
            found[text] = Entry(self.file, value, repr(text))
        return found

    def items(self) -> list["Entry"]:
        """A single value counts as a list of one."""
        nodes = self.node.value if isinstance(self.node, yaml.SequenceNode) else [self.node]
        return [Entry(self.file, node, self.key) for node in nodes]

    @property
    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode):
            self.fail(f"{self.key} takes one value. Terms that differ by zone belong in the table that 'zones' names.")
        if not (text := tidy(self.node.value)):
            self.fail(f"{self.key} has no value. Give it one, or remove the line.")
        return text

    def one_of(self, choices: Collection[str], noun: str) -> str:
        spelt = {choice.replace("_", " "): choice for choice in choices}
        if (text := self.text.casefold().replace("_", " ")) not in spelt:
            close = difflib.get_close_matches(text, spelt, n=1)
            guess = f" Did you mean {spelt[close[0]]!r}?" if close else ""
            self.fail(f"there is no {noun} {self.text!r} here.{guess} Use one of: {', '.join(choices)}.")
        return spelt[text]

    def number(self, remedy: str = "", digits: str = "", is_money: bool = False) -> float:
        """A point is a decimal mark wherever it can be. A comma before three digits groups them only in money."""
        text = (digits or self.text).strip()
        meanings = amounts_in(text)
        is_unclear = len(set(meanings.values())) > 1 and "," in text and not is_money
        if is_unclear or not meanings or not np.isfinite(value := next(iter(meanings.values()))):
            self.fail(
                f"{self.key} is {self.text!r}, which is not a number. Write it with a decimal point and no thousands "
                f"mark. {remedy}".strip()
            )
        return value

    def date(self, may_count_days: bool = False) -> int:
        if (slot := (window_end_in if may_count_days else slot_in)(self.text)) is None:
            self.fail(f"{self.key} is {self.text!r}, which is not a date. {DATE_REMEDY}")
        return slot

    def term(self, term: Term, insured: float) -> float | Percentile:
        if term.kind in ("date", "count"):
            return float(self.date(may_count_days=True))
        if term.kind == "level" and (found := _PERCENTILE.fullmatch(self.text)):
            if (share := float(found[1] or found[2]) / 100) > 1:
                self.fail("a percentile lies between 0 and 100. Correct it.")
            return Percentile(share)
        digits, unit = split_unit(self.text, term)
        if digits.endswith("%") and (is_amount(term) or term.path[-1] == "weight"):
            value = float(to_digits(self.number(digits=digits[:-1]) / 100 * (insured if is_amount(term) else 1)))
        else:
            remedy = _UNIT_REMEDY + " A percentile is written as '20th percentile'." * (term.kind == "level")
            value = in_standard_unit(self.number(remedy, digits, is_money=term.kind == "money"), unit, term)
        if fault := fault_of(term, value):
            self.fail(f"{self.key} is {self.text}. {fault}")
        return value

    def plain(self) -> Any:
        """Text, a list of texts, or a mapping of either."""
        if isinstance(self.node, yaml.MappingNode):
            return {key: [item.text for item in entry.items()] for key, entry in self.mapping(None).items()}
        return [item.text for item in self.items()] if isinstance(self.node, yaml.SequenceNode) else self.text


def _refuse_oversize(path: Path, content: bytes) -> None:
    if len(content) > _MOST_BYTES:
        raise InputError(
            f"{path} is over {_MOST_BYTES:,} bytes. Put the terms that differ by zone in a table of zones."
        )
    depth = 0
    for event in yaml.parse(content, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > _MOST_DEPTH:
            place = f"{path}, line {event.start_mark.line + 1}"
            raise InputError(f"{place}: this is nested over {_MOST_DEPTH} deep. Check its brackets and indents.")


def window_end_in(text: str) -> int | None:
    """Read a window's end as in `GivenSheet`, from a date or from such as "day 30"."""
    counted = re.fullmatch(r"(?i)day ?([1-9]\d{0,2})", text)
    return -int(counted[1]) if counted else slot_in(text)
