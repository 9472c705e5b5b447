"""Quoting what a user types, so that Hydra's grammar takes names and paths as text."""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from .._common.errors import InputError
from .._settings.schema import PATHS
from .arguments import unquoted

_PATHS = (*PATHS, "out", "panels", "hydra.run.dir", "hydra.sweep.dir")
_NAMES = ("data.", "evaluate.test", "pricing.book", "table", "weather", "tasks")


def quoted(text: str) -> str:
    return QuotedString(unquoted(text.strip()), Quote.single).with_quotes()


def listed(value: str) -> list[str]:
    """The texts of `[a,"b, c"]`."""
    items = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", re.sub(r"^\[(.*)\]$", r"\1", value))
    return [unquoted(item.strip()) for item in items]


def _as_names(value: str) -> str:
    """Quote each name of `a,b`, of `[a,b]` or of `[rain (mm)],[a,b]`. A name may hold brackets."""
    if not re.fullmatch(r"\[.*\]", value):
        return ",".join(map(quoted, listed(value)))
    lists = re.split(r"""(?<=\])\s*,\s*(?=\[)""", value)
    return ",".join(f"[{','.join(map(quoted, listed(each)))}]" for each in lists)


def parsed(word: str, loader: ConfigLoader | None = None) -> Override:
    """Any key may be set without `+`. `glob(*)` asks the `loader` what a group holds."""
    key, _, value = word.partition("=")
    key = key if "hydra" in key.partition(".")[0] else key.lstrip("+")
    is_for_hydra = re.fullmatch(r"null|\[\]|(range|choice|glob|int|interval|tag)\(.*\)|\$\{.*\}", value)
    if not is_for_hydra and (key in _PATHS or (key.startswith("data.") and value.startswith("{"))):
        value = quoted(value)  # a path may hold commas, and the schema reads a mapping by column from its text
    elif not is_for_hydra and key.startswith(_NAMES):
        value = _as_names(value)
    try:
        return OverridesParser.create(loader).parse_overrides([f"{key}={value}"])[0]
    except HydraException:
        if value[:1] == "'" or any(value.count(pair[0]) != value.count(pair[1]) for pair in ("()", "[]", "{}")):
            raise InputError(f"{word} cannot be parsed. Write a list as 'key=[a,b]', and quote odd text.") from None
        return parsed(f"{key}={quoted(value)}")  # such as ~/é or [::1]:1234, which Hydra's grammar has no place for


def refuse_sweeps(overrides: Sequence[Override]) -> None:
    for each in (each for each in overrides if each.is_sweep_override()):
        raise InputError(f"{each.input_line} has several values. Write a list as [a,b], or sweep with train -m.")


def nested(words: Sequence[str], values: dict[str, Any] | None = None) -> dict[str, Any]:
    """Lay the words over any `values`, for a command that has no config groups to compose."""
    values = values or {}
    refuse_sweeps(overrides := list(map(parsed, words)))
    for each in overrides:
        group, dot, name = each.key_or_group.partition(".")
        earlier = values[group] if isinstance(values.get(group), dict) else {}
        values[group] = earlier | {name: each.value()} if dot else each.value()
    return values
