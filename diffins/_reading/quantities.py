"""What each column measures, and in which unit. It is resolved here, stored with the run, and asked by every check.

The settings come first, then what the file states, and last a whole word of the column's name.
"""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from math import inf
from typing import NamedTuple

from .._common.errors import InputError, listing
from .._settings import Data


class Unit(NamedTuple):
    """`value · factor + offset` is in °C or mm, and for a rate in mm a day."""

    name: str
    factor: float
    offset: float = 0.0

    @property
    def is_rate(self) -> bool:
        return "/" in self.name


TEMPERATURES = (Unit("C", 1.0), Unit("F", 1 / 1.8, -32 / 1.8), Unit("K", 1.0, -273.15), Unit("0.1C", 0.1))
DEPTHS = (Unit("mm", 1.0), Unit("cm", 10.0), Unit("in", 25.4), Unit("m", 1000.0), Unit("0.1mm", 0.1))
_IN_A_DAY = {"day": 1, "h": 24, "s": 86_400}
RAINS = (*DEPTHS, *(Unit(f"{x.name}/{time}", x.factor * n) for x in DEPTHS[::3] for time, n in _IN_A_DAY.items()))
# In order, from the spellings of the CF conventions and of agencies. A kilogram of water on a square metre is 1 mm.
_SPELLINGS = {
    r"[°º]|\*\*|\^|^deg(rees?)?[_ ]*| of water.*|/(month|mon|dekad|pentad|year)$| (month|mon)-1$": "",
    r"kg ?(m-2|/m2)": "mm",
    r"( per |/| )(d|day)(-1)?$": "/day",
    r"( per |/| )(h|hr|hour)(-1)?$": "/h",
    r"( per |/| )(s|sec)(-1)?$": "/s",
    r"^(?=celsius$|fahrenheit$|kelvin$)(.).*": r"\1",
    r"^inch(es)?": "in",
    r"^millimet(er|re)s?": "mm",
    r"^met(er|re)s?": "m",
    r"^(?:0[.,]1|tenths of) *(?:deg(?:rees?)? *)?(c|mm)(?:elsius)?$": r"0.1\1",
}


def unit_named(text: str, known: Sequence[Unit]) -> Unit | None:
    plain = " ".join(text.casefold().split())
    for spelling, usual in _SPELLINGS.items():
        plain = re.sub(spelling, usual, plain).strip()
    return next((unit for unit in known if unit.name.casefold() == plain), None)


class Role(NamedTuple):
    """A kind of measurement. Its ranges are for one day's value, in the first of its units."""

    over_a_day: str = "mean"  # of several readings
    units: tuple[Unit, ...] = ()
    possible: tuple[float, float] = (-inf, inf)
    likely: tuple[float, float] = (-inf, inf)  # for most of a record, and so for a term of a contract
    fill_values: tuple[float, ...] = ()


# What is possible lies just beyond the world's records. NDVI may be a share, or come in MODIS's scale of 10,000.
_TEMPERATURE = Role("mean", TEMPERATURES, (-90, 60), (-60, 50), (-99.0, -99.9, 999.9, 9999.0, 9999.9))
ROLES = {
    "rain": Role("total", RAINS, (0, 1900), (0, 500), (999.9, 999.99, 9999.0)),
    "temperature": _TEMPERATURE._replace(possible=(-90, 90), likely=(-60, 60)),  # it may be the ground's
    "tmax": _TEMPERATURE._replace(over_a_day="highest"),
    "tmin": _TEMPERATURE._replace(over_a_day="lowest"),
    "ndvi": Role(possible=(-10_000, 10_000), fill_values=(-3000.0, -0.3)),
    "highest": Role("highest"),
    "lowest": Role("lowest"),
    "none": Role(),
}
MAIN_WEATHER = ("tmax", "tmin", "rain")  # each has a setting that names one column, and soil water follows from them
SETTINGS, FILE, NAME, DEFAULT = "the settings", "the file", "the name", "default"


class Quantity(NamedTuple):
    """What one column is."""

    role: str = "none"
    role_from: str = DEFAULT
    unit: str = ""  # that its values are given in, where that is known
    unit_from: str = DEFAULT

    @property
    def kind(self) -> Role:
        return ROLES[self.role]

    @property
    def is_rain(self) -> bool:
        return self.role == "rain"

    @property
    def is_temperature(self) -> bool:
        return self.kind.units == TEMPERATURES

    @property
    def stated_unit(self) -> Unit | None:
        return None if self.unit_from == DEFAULT else unit_named(self.unit, self.kind.units)


# A name may join a word to these, as in PRECTOTCORR, airtemp or rainjul.
_JOINED = (
    "(?:tot|total|sum|cum|daily|mean|avg|ave|max|min|air|corr|mm|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)*"
)
_WORDS = {
    "rain": r"rainf?|prec|ppt|pr|tp|lluvias?|chuvas?|pluies?|[a-z]*(rainfall|pr[eé]cip(?!itable)|prcp|pluvio)[a-z]*",
    "temperature": r"[a-z]*temp|[a-z]*temp[eé]rat[a-z]*|heat|t ?(max|min|mean|avg|2m|dmean|as)|° ?[cf]",
    "ndvi": "ndvi|evi",
}
_EXTREMES = {
    "highest": "(t|tas|rh|vpd|temp)?m[aá]x(im[a-z]+|temp[a-z]*)?|mx2t|tmmx|tx",
    "lowest": "(t|tas|rh|vpd|temp)?m[ií]n(im[a-z]+|temp[a-z]*)?|mn2t|tmmn|tn",
}
# What is worked out from a measurement has neither its unit nor its range.
_WORKED_OUT = "(anom|depart|diff)[a-z]*|deficit|change|spe?i|z|zscore|log|std|sd|index|pct|percent|ratio|range"
_WORKED_OUT += "|days|units|stress|flux"


def _has_word(words: str, name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).casefold()
    return bool(re.search(rf"(?<![a-z]){_JOINED}(?:{words}){_JOINED}(?![a-z])", spaced))


def extreme_in(name: str) -> str | None:
    """Tell whether a name speaks of a day's highest or lowest."""
    return next((way for way, words in _EXTREMES.items() if _has_word(words, name)), None)


def role_of(name: str, unit: str = "", description: str = "") -> tuple[str, str]:
    """Give the role that a file's statements show, or else the name's words, and which of the two showed it."""
    named = [role for role, words in _WORDS.items() if _has_word(words, name)]
    role, source = named[0] if len(named) == 1 and not _has_word(_WORKED_OUT, name) else "none", NAME
    if role != "rain" and re.search("precipitation|rainfall", description) and "anomal" not in description:
        role, source = "rain", FILE
    elif role != "rain" and re.search("anom|range", f"{name.casefold()} {description}"):
        role = "none"
    elif role != "rain" and ("temperature" in description or unit_named(unit, TEMPERATURES)):
        role, source = "temperature", FILE
    if (extreme := extreme_in(name)) and role in ("temperature", "none"):
        role = extreme if role == "none" else {"highest": "tmax", "lowest": "tmin"}[extreme]
    return role, DEFAULT if role == "none" else source


def _setting_for(names: Sequence[str], by_column: Sequence[tuple[str, Sequence[str]]]) -> str | None:
    keys = [name.casefold() for name in names]
    for pattern, values in by_column:
        if any(key == pattern.casefold() or fnmatchcase(key, pattern.casefold()) for key in keys):
            return ",".join(values)
    return None


def quantity_of(names: Sequence[str], data: Data, unit: str = "", description: str = "", file: str = "") -> Quantity:
    """Resolve one column, from its names and from any `unit` and `description` that its `file` states.

    A grid's variable has several names: those of the features that are made from it, and last its own.
    """
    name, declared = names[0], _setting_for(names, data.units)
    role, source = role_of(names[-1], declared or unit, description)
    source = SETTINGS if declared and role != role_of(names[-1], unit, description)[0] else source
    if role == "none" and name.casefold() in MAIN_WEATHER:
        role, source = name.casefold(), NAME
    main = [(column, [each]) for each in MAIN_WEATHER if (column := getattr(data, each))]
    if given := _setting_for(names, [*main, *data.roles]):
        role, source = given, SETTINGS
    if role not in ROLES:
        raise InputError(f"data.roles: {role!r} is no role for {name!r}. Use one of: {', '.join(ROLES)}.")
    known = ROLES[role].units
    stated, chosen = unit_named(unit, known), unit_named(declared or "", known)
    if declared and not chosen:
        remedy = f"Use one of: {', '.join(each.name for each in known)}." if known else "Give it a role in data.roles."
        raise InputError(f"data.units: {declared!r} is no unit for {name!r}, whose role is {role!r}. {remedy}")
    # Only a month's rain is often called mm a day where it is the total, and the other way round.
    if stated and chosen and stated.name not in (chosen.name, chosen.name.partition("/")[0], f"{chosen.name}/day"):
        raise InputError(
            f"{file} gives {name!r} in {stated.name}, but data.units says {declared}. Correct that setting."
        )
    if found := chosen or stated:
        return Quantity(role, source, found.name, SETTINGS if chosen else FILE)
    return Quantity(role, source)


def quantities_in_words(quantities: Mapping[str, Quantity]) -> list[str]:
    """Give a line for each group of columns that are alike."""
    groups: dict[str, list[str]] = {}
    for name, own in quantities.items():
        role = "no known role, so no physical check" if own.role == "none" else f"{own.role}, by {own.role_from}"
        groups.setdefault(role + f"; in {own.unit}, by {own.unit_from}" * bool(own.unit), []).append(name)
    return [f"{listing(names, 4)}: {words}" for words, names in groups.items()]
