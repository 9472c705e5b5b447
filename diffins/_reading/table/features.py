"""Which columns `data.features` means."""

import re
from collections.abc import Sequence

from ..._common.errors import listing
from .quality import is_flag_column
from .table import Table, header_key

# A pattern never picks these up: an index that has seen the outcome looks perfect and cannot be paid on.
_OUTCOME_WORDS = {"loss", "losses", "yield", "yields", "indemnity", "mortality", "production", "claims"}
_PREDICTION_WORDS = {"predicted", "prediction", "forecast", "modelled", "modeled"}


def looks_like_outcome(header: str) -> bool:
    words = set(re.findall(r"[a-z]+", header_key(header)))
    return bool(words & _OUTCOME_WORDS) and not words & _PREDICTION_WORDS


def choose_features(
    table: Table, patterns: Sequence[str], outcome: str | None, taken: Sequence[str], notes: list[str]
) -> list[str]:
    """Resolve names and globs, in an order that does not depend on the order of the columns."""
    free = [header for header in table.headers if header and header != outcome and header not in taken]
    free = [name for name in free if not (is_flag_column(name) and not table.holds_numbers(name))]
    candidates = [header for header in free if not looks_like_outcome(header)]
    if not patterns:
        if len(candidates) == 1:
            return [table.find(candidates[0], "data.features")]
        raise table.error(
            "name the columns that the index may use, as in 'data.features=[rain_*,temp_*]'. They are not "
            f"guessed, since an outcome among them would spoil the index. Unused: {listing(free, 30) or 'none'}."
        )
    chosen: list[str] = []
    for pattern in patterns:
        if table.has(pattern) or not re.search(r"[*?\[]", pattern):
            chosen.append(_named(table, pattern, outcome, notes))
            continue
        matches = sorted((header for header in table.matching(pattern) if header in free), key=header_key)
        if skipped := [header for header in matches if header not in candidates]:
            notes.append(
                f"data.features: {pattern!r} leaves out {listing(skipped)}, named like an outcome. "
                "Name such a column in full if it really is known without a farm visit."
            )
        if len(skipped) == len(matches):
            raise table.error(f"data.features: {pattern!r} matches no feature. Choose from {listing(free, 30)}.")
        chosen += [table.find(header, "data.features") for header in matches if header in candidates]
    return list(dict.fromkeys(chosen))


def _named(table: Table, name: str, outcome: str | None, notes: list[str]) -> str:
    header = table.find(name, "data.features")
    if header == outcome:
        raise table.error(f"{header!r} is the outcome, so it cannot be a feature. Take it out of data.features.")
    if looks_like_outcome(header):
        notes.append(f"The feature {header!r} is named like an outcome. If it is one, no figure can be trusted.")
    return header
