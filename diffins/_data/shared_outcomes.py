"""Periods that share one outcome, as where a year's loss is repeated on each month's row."""

import numpy as np

_REPEATED = 0.5  # of the cells that two periods have in common
_SYSTEMATIC = 0.3  # of all pairs of neighbouring periods: two rows for each outcome make a half


def shares_with_next(outcome: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """For (zones, units, periods) outcomes, whether each period but the last has the outcome of the next."""
    both = observed[..., :-1] & observed[..., 1:]
    same = both & (outcome[..., :-1] == outcome[..., 1:])
    # No loss twice running is common, and so is a total loss, or a series that never changes.
    varies = outcome.max(-1, where=observed, initial=-np.inf) > outcome.min(-1, where=observed, initial=np.inf)
    telling = both & varies[..., None] & ~(same & np.isin(outcome[..., 1:], (0, 1)))
    repeats, cells = (same & telling).sum(axis=(0, 1)), telling.sum(axis=(0, 1))
    repeated = repeats > _REPEATED * cells
    if repeated.sum() >= max(_SYSTEMATIC * np.count_nonzero(cells), 3):
        return repeated | ((cells == 0) & both.any(axis=(0, 1)))
    return repeated & (repeats >= 3) & (repeats == cells)  # in fewer zones it may be chance
