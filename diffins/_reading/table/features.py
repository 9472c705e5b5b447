"""Which columns `data.features` means, and which only describe another's values, as GHCN's PRCP_ATTRIBUTES does."""

import re
from collections.abc import Sequence

import numpy as np

from ..._common.errors import count, listing
from .table import Labels, Table, column_labels, few_labels, header_key

_FLAG_WORDS = re.compile(r"[mqs]?flags?|attributes?|qual(ity|it[aä]t|it[eé])?|qc|qa|qn|q|calidad")
_FILLERS = re.compile(r"obs|code|control|data|value|measurement|source|[ms]|\d")

# The heading of a column that gives how many days each value covers, and GHCN-Daily's for the rain of several.
DAYS_COVERED = re.compile(r"period over which|days.of.accumulation|accumulat\w*.(period|days)|^dapr$")
MULTIDAY_RAIN = "mdpr"

_REJECTED = "Such a value failed a check or is not a whole reading, so it counts as missing."
_UNKNOWN = (
    "diffins does not know what that means, and uses the values as they stand. If it marks bad ones, empty their cells."
)

# By the form of the heading, the flags that mean that a value is no reading, and those that leave it sound.
# GHCN-Daily's attributes are measurement, quality and source. A P is a missing value that was presumed to be 0.
# Of GSOD's, D, F and G cover 24 hours, and the other letters less. A star is an extreme from hourly reports.
# ECA&D's digits are for valid, suspect and missing.
_BAD_FLAGS = {
    r".*attributes": r" ?(P ?, ?|[A-Z]? ?, ?[A-Z]) ?,.*|[ABCEHI]",
    r"(.* )?q ?flag": "[DGIKLMNORSTWXZ]",
    r"q (rr|tx|tn|tg)": "[19]",
}
# Y has passed the Bureau of Meteorology's checks. Its N may be unchecked or wrong, and so gets a note.
_SOUND_FLAGS = {r".*attributes": r" ?[A-Z]? ?, {0,2},.*|[DFG*]", r"q (rr|tx|tn|tg)": "0", "quality": "Y"}


def _words(header: str) -> list[str]:
    return re.findall(r"[^\W_]+", header_key(header))


def is_flag_column(header: str) -> bool:
    words = _words(header)
    return any(map(_FLAG_WORDS.fullmatch, words)) and words != ["q"]


def is_about_accumulation(header: str) -> bool:
    return bool(DAYS_COVERED.search(header_key(header))) or header_key(header) == MULTIDAY_RAIN


def _described(flags: str, table: Table, headers: Sequence[str]) -> list[int]:
    """Which of the headers a column of flags is about: those that it names, or all if it names no column."""
    stem = [word for word in _words(flags) if not (_FLAG_WORDS.fullmatch(word) or _FILLERS.fullmatch(word))]

    def is_named(header: str) -> bool:
        return bool(stem) and not is_flag_column(header) and _words(header)[: len(stem)] == stem

    if any(map(is_named, table.headers)):
        return [number for number, header in enumerate(headers) if is_named(header)]
    return list(range(len(headers)))


def _has_flag(labels: Labels, header: str, flags: dict[str, str]) -> np.ndarray:
    forms = [form for heading, form in flags.items() if re.fullmatch(heading, " ".join(_words(header)))]
    return labels.spread((any(re.fullmatch(form, name) for form in forms) for name in labels.names), False)


def apply_flags(table: Table, headers: Sequence[str], columns: Sequence[np.ndarray], notes: list[str]) -> None:
    """Erase the values that a known flag rejects, and tell of those whose flag is not known."""
    for flags in dict.fromkeys(filter(is_flag_column, table.headers)):
        described = [] if flags in headers else _described(flags, table, headers)
        if not described or not table.holds_single_values(flags):
            continue
        labels = column_labels(table, flags)
        has_value = np.any([~np.isnan(columns[number]) for number in described], axis=0)
        rejected = has_value & _has_flag(labels, flags, _BAD_FLAGS)
        unknown = has_value & (labels.codes >= 0) & ~rejected & ~_has_flag(labels, flags, _SOUND_FLAGS)
        names = listing((headers[number] for number in described), 3)
        for rows, outcome in ((rejected, _REJECTED), (unknown, _UNKNOWN)):
            if rows.any():
                marks = listing((labels.names[code] for code in np.unique(labels.codes[rows])), 5)
                where = f"{count(int(rows.sum()), 'row')} (first: {table.place(int(rows.argmax()), flags)})"
                notes.append(f"{table.name}: column {flags!r} flags {names} with {marks} on {where}. {outcome}")
        for number in described:
            columns[number][rejected] = np.nan


_MEASURES = r"/|%|°|\b(per|k?g|hg|t|mt|tonnes?|tons?|ha|acres?|bu|bushels?|lbs?|cwt|mm|cm|in|inch(es)?|[cfk])\b"
_MOST_UNITS = 50


def mixed_units(table: Table, rows: np.ndarray | slice = slice(None)) -> list[str]:
    """A note on each column that names units of measurement, and names several."""
    notes = []
    for header in table.headers:
        is_of_units = {"unit", "units", "uom", "unidad", "unidade"}.intersection(_words(header))
        if not (labels := is_of_units and few_labels(table, header, _MOST_UNITS)):
            continue
        names = [labels.names[code] for code in np.unique(labels.codes[rows]) if code >= 0]
        if len(names) > 1 and all(re.search(_MEASURES, name.casefold()) for name in names):
            notes.append(
                f"{table.name}: column {header!r} holds several units of measurement, {listing(names, 4)}, and nothing "
                "is converted. Convert the values to one, or keep one with data.where."
            )
    return notes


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
