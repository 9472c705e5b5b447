"""Which season of the year each period is, where a year has several."""

import re
from collections.abc import Sequence

import numpy as np

_YEAR = r"(?<!\d)(?:1[6-9]\d\d|2[01]\d\d)"
_FEWEST_YEARS = 3  # a normal from fewer would explain a season's weather away


def season_labels(periods: Sequence[str]) -> list[str]:
    """What is left of each period's name without its year. Of a date, that is its month."""
    are_spans = _are_spans(periods, r"(?![\d-])")
    return [_label(name, are_spans) for name in periods]


def years_of(periods: Sequence[str]) -> tuple[np.ndarray, bool]:
    """The first year that each period names, or −1, and whether all name two."""
    years = [int(found[0]) if (found := re.search(rf"{_YEAR}(?!\d)", name)) else -1 for name in periods]
    return np.array(years), _are_spans(periods, r"(?!\d)")


def _are_spans(periods: Sequence[str], end: str) -> bool:
    """As in 2001/02."""
    spans = [re.search(rf"({_YEAR})[-/–](?:\d\d)?(\d\d){end}", name) for name in periods]
    return all(span and int(span[2]) == (int(span[1]) + 1) % 100 for span in spans)


def _label(name: str, is_span: bool) -> str:
    if month := re.fullmatch(rf"{_YEAR}(?:-(\d\d)-\d\d.*|(0[1-9]|1[0-2]))", name):
        return plain_label(month[1] or month[2])
    rest, found = re.subn(_YEAR + (r"[-/–]\d+" if is_span else r"(?!\d)"), " ", name, count=1)
    return plain_label(rest if found else re.sub(r"\d+", " ", name, count=1))


def plain_label(text: str) -> str:
    return " ".join(word.lstrip("0") or "0" for word in re.findall(r"[^\W_]+", text.casefold()))


def seasons_of(labels: Sequence[str], times: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The seasons' names, and each period's place among them. There are no names where a year has one season."""
    names = list(dict.fromkeys(labels))
    season = np.array([names.index(label) for label in labels]) if len(names) < len(labels) else np.arange(len(names))
    in_a_year = np.unique(np.floor(times), return_counts=True)[1]
    # One harvest a year whose date drifts from month to month is still one season.
    one_a_year = in_a_year.max() == 1 and all(name.isdigit() for name in names) and np.ptp(times % 1) < 0.25
    if len(names) == 1 or one_a_year or np.median(np.bincount(season)) < _FEWEST_YEARS:
        return [], np.zeros(len(labels), int)
    return names, season
