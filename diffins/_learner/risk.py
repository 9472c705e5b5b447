"""Each zone's smoothed risk inside the loop. Thresholds are learned, so no step sorts or searches."""

from collections.abc import Callable

from .._smoothing import hinge
from .state import Array, Dials


def smooth_risk(
    objective: str,
    retained: Array,
    premium: Array,
    threshold: Array,
    spread: Array,
    mean: Callable[[Array], Array],
    dials: Dials,
    width: Array,
) -> Array:
    """The risk of `retained + premium`, once `threshold` has settled at its minimum."""
    level = threshold * spread
    excess = hinge(retained - level[:, None, None], width * spread[:, None, None])
    return premium + level + mean(excess) / dials.tail
