"""Tables that read cleanly, but probably do not mean what they would be taken for."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._common.errors import listing
from ..._settings import Data
from .labels import column_labels
from .periods import are_dates
from .rows import Rows
from .table import Table, header_key

_MOST_LOSS_RATE, _LEAST_LOSS_RATE = 1.5, -5.0  # beyond these a "rate" is a percentage or an amount
_ONE_SEASON = 0.25  # in years
_ENOUGH_PAIRS = 5
_ENOUGH_VALUES = 20  # to tell what is ordinary


def check_outcomes(rows: Rows, header: str, data: Data, cap: float, notes: list[str]) -> None:
    table, outcome = rows.origin, rows.roles["outcome"]
    if data.crop_yield:
        table.refuse(outcome < 0, header, "A yield cannot be negative. If it marks a gap, list it in data.missing.")
        if (outcome == 0).any():
            notes.append(
                f"{table.name}: a yield of 0 counts as a total loss on {rows.places(outcome == 0)}. "
                f"If 0 marks a gap, add 'data.missing=[{header}:0]'."
            )
    elif cap <= 1:
        table.refuse(
            (outcome > _MOST_LOSS_RATE) | (outcome < _LEAST_LOSS_RATE),
            header,
            f"Under contract.cap={cap:g} a loss is a rate, so divide percentages by 100. For money, set "
            "contract.cap and pricing.max_premium in money too; for yields, use data.crop_yield.",
        )


def refuse_mixed_statistics(table: Table, ids: Sequence[str]) -> None:
    """A Quick Stats export puts every statistic that was asked for in the one Value column."""
    for header in table.matching("data?item"):
        items = column_labels(table, header)
        if len(items.names) > 1 and header not in ids:
            usual = np.bincount(items.codes[items.codes >= 0]).argmax()
            remedy = f"Most rows are {items.names[usual]!r}. Keep one item, or remove the column to mix them."
            table.refuse((items.codes != usual) & (items.codes >= 0), header, remedy)


def refuse_staggered_dates(rows: Rows) -> None:
    """Were each zone's harvest date a period, one season would be trained on and held out at once."""
    close = np.diff(rows.times) < _ONE_SEASON
    if not (close.any() and are_dates(rows.period.names)):
        return
    cells = pd.DataFrame(
        {"zone": rows.zone.codes, "unit": rows.unit.codes if rows.unit else 0, "at": rows.period.codes}
    )
    runs_on = close[cells.merge(cells.assign(at=cells["at"] - 1))["at"]].sum()
    # Random gaps leave a zone in both of two close periods about this often. Dates of its own hardly ever do.
    present = np.bincount(rows.period.codes)
    by_chance = close @ (present[:-1] * present[1:]) / len(cells[["zone", "unit"]].drop_duplicates())
    if by_chance >= _ENOUGH_PAIRS and runs_on < by_chance / 10:
        first = int(np.argmax(close))
        raise rows.origin.error(
            f"zones have dates of their own for one season, such as {listing(rows.period.names[first : first + 2])}. "
            "A period must be common to all zones: set data.period to a column of years or seasons.",
            int(np.argmax(rows.period.codes == first + 1)),
        )


def strays(rows: Rows, columns: dict[str, np.ndarray]) -> list[str]:
    """Notes on values so far from all others that they may be codes for a gap, or slips."""
    return [
        f"{rows.origin.name}: {header!r} is {value:g} on {rows.places(column == value)}, far from its other values. "
        f"It is used as it stands; if it marks a gap, add 'data.missing=[{header}:{str(value).removesuffix('.0')}]'."
        for header, column in columns.items()
        for value in _far_out(np.unique(column))
    ]


def _far_out(values: np.ndarray) -> list[float]:
    if len(values) < _ENOUGH_VALUES:
        return []
    low, high = values[3], values[-4]

    def far(value: float) -> bool:
        is_code = re.fullmatch(r"-?99+(\.9+)?", f"{value:g}")
        return max(low - value, value - high) > (0.25 if is_code else 3.0) * (high - low)

    return list(filter(far, [*values[:3].tolist(), *values[-3:].tolist()]))


def unmatched_markers(data: Data, headers: Sequence[str]) -> list[str]:
    known = tuple(f"{header_key(header)}:" for header in headers)
    lost = [marker for marker in data.missing if ":" in marker and not header_key(marker).startswith(known)]
    return [
        f"data.missing: {listing(lost)} names no column in use, so it marks only cells with that very text."
    ] * bool(lost)
