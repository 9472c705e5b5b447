"""Status flags after numbers, as in Eurostat's `3378 p` for a provisional figure."""

import re
from collections.abc import Sequence

import pandas as pd

from .gap_codes import is_temperature

# Eurostat's letters, but for those that could be a unit or a multiplier: c, m, and the pair bn.
_LETTERS = "(?!bn)[bdefinprsuvz]{1,3}"
_NOT_FLAGS = {"in"}


def without_flags(cells: pd.Series, header: str, declared: Sequence[str]) -> tuple[pd.Series, list[str]]:
    """The cells, and the flags that were taken off them. A gap's own flag, as in `: c`, goes too."""
    usual = rf"[*†‡]+|(?<= )(?:{_LETTERS}|[EPR])|[(\[](?:{_LETTERS}|[EPR])[)\]]"
    flagged = re.compile(rf"(.*[\d%]|:) *({'|'.join([*map(re.escape, declared), usual])})|(:) *(\S{{1,3}})")
    units = _NOT_FLAGS | ({"f"} if is_temperature(header) else set())
    units |= set("nsew") if re.match(r"(?i)lat|lon|lng", header) else set()  # a hemisphere
    plain, flags = {}, []
    for position, cell in cells[cells.str.contains(r"\D$") | bool(declared)].items():
        if (found := flagged.fullmatch(cell)) and (found[2] not in units or found[2] in declared):
            plain[position] = found[1] or found[3]
            flags += [found[2]] if plain[position] != ":" else []
    if plain:
        cells = cells.copy()
        cells.loc[list(plain)] = list(plain.values())
    return cells, sorted(set(flags))
