"""Which variable of a grid each feature is made from, and in what unit it comes."""

import fnmatch
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ...._common.errors import InputError, listing
from ...._settings import Data
from ..quantities import RAINS, TEMPERATURES, Unit, is_rain, is_temperature, unit_named
from ..table import header_key
from .field import Field

Statistic = Literal["max", "min", "usual"]
_EXTREMES: dict[Statistic, str] = {"max": r"max|^(mx2t|tmmx|tx)$", "min": r"min|^(mn2t|tmmn|tn)$"}


class Feature(NamedTuple):
    variable: str
    statistic: Statistic  # over a day, where the variable is finer than that


def features_of(patterns: Sequence[str], variables: dict[str, Field], data: Data, source: str) -> dict[str, Feature]:
    found: dict[str, Feature] = {}
    for pattern in patterns or (list(variables) if len(variables) == 1 else ()):
        matches = [name for name in sorted(variables) if fnmatch.fnmatchcase(header_key(name), header_key(pattern))]
        found |= {name: Feature(name, _statistic(name, data)) for name in matches}
        if not matches:
            found[pattern] = _by_role(pattern, variables, source)
    if not found:
        raise InputError(f"{source}: name the variables to use in data.features. It has {listing(variables, 30)}.")
    return found


def _statistic(name: str, data: Data) -> Statistic:
    if data.tmax and data.tmax == data.tmin:
        raise InputError(
            f"data.tmax and data.tmin both name {data.tmax!r}. Leave them out, and ask for its daily highest and "
            "lowest with 'data.features=[tmax,tmin,...]'."
        )
    for statistic, role in zip(_EXTREMES, (data.tmax, data.tmin), strict=True):
        if header_key(role) == header_key(name) or re.search(_EXTREMES[statistic], header_key(name)):
            return statistic
    return "usual"


def _by_role(name: str, variables: dict[str, Field], source: str) -> Feature:
    """`rain`, `tmax` and `tmin` stand for the one variable that can be such, and `t2m_max` for that of `t2m`."""
    key, candidates = header_key(name), list[str]()
    statistic: Statistic = "max" if key.endswith("max") else "min" if key.endswith("min") else "usual"
    if key == "rain":
        candidates = [each for each, field in variables.items() if holds_rain(field)]
    elif statistic != "usual":
        air = [each for each, x in variables.items() if holds_temperature(x) and "dew" not in x.description]
        extremes = [each for each in air if re.search(_EXTREMES[statistic], header_key(each))]
        finer = [each for each, field in variables.items() if field.times.normalize().has_duplicates]
        if key == f"t{statistic}":
            candidates = extremes or [each for each in air if each in finer]
        else:
            candidates = [each for each in finer if f"{header_key(each)}_{statistic}" == key]
    if len(candidates) != 1:
        fault = f"{listing(candidates)} could each be {name!r}" if candidates else f"there is no variable {name!r}"
        raise InputError(f"{source}: {fault}. Set data.features to some of: {listing(variables, 30)}.")
    return Feature(candidates[0], statistic)


def holds_rain(field: Field) -> bool:
    is_described = re.search("precipitation|rainfall", field.description) and "anomal" not in field.description
    return is_rain(field.name) or bool(is_described)


def holds_temperature(field: Field) -> bool:
    is_level = not re.search("anom|range", f"{field.name} {field.description}")
    is_named = is_temperature(field.name) or "temperature" in field.description
    return is_level and (is_named or bool(unit_named(field.unit, TEMPERATURES)))


def unit_of(field: Field, names: Sequence[str], data: Data) -> tuple[Unit | None, bool]:
    """Give, where it is rain or a temperature, its unit, and whether data.units declares that."""
    keys = set(map(header_key, (field.name, *names)))
    declared = next((units[0] for name, units in data.units if header_key(name) in keys), None)
    plays_rain, plays_heat = (
        bool(keys & {header_key(getattr(data, role) or role) for role in roles})
        for roles in (["rain"], ["tmax", "tmin"])
    )
    known = RAINS if plays_rain or holds_rain(field) else TEMPERATURES if plays_heat or holds_temperature(field) else ()
    stated, given = unit_named(field.unit, known), unit_named(declared or "", known)
    choices = ", ".join(unit.name for unit in known)
    if declared and not given:
        remedy = f"Use one of: {choices}." if known else "Only temperatures and rain are converted."
        raise InputError(f"data.units: {declared!r} is no unit for {names[0]!r}. {remedy}")
    if stated and given and given.name.partition("/")[0] != stated.name and given != stated:
        raise field.error(f"is in {field.unit}, but data.units says {declared}. Set it to {stated.name}.")
    if field.unit and not (stated or given) and (plays_rain or plays_heat or is_rain(field.name)):
        raise field.error(
            f"is in {field.unit!r}, a unit that diffins does not know. Declare it as one of {choices}, as in "
            f"'data.units={{{names[0]}:{choices.partition(',')[0]}}}'."
        )
    return given or stated, bool(given)
