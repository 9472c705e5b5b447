"""A contract that needs no training: it rises between two percentiles of each zone's index."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common.arrays import PerCell, PerZone, Scalar, ratio
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._runtime.arrays import ZoneArray
from .._runtime.programs import exactly_over_zones
from .contracts import Contracts
from .problem import Problem
from .projection import within_limits
from .quantiles import value_at_risk


class Ramp(NamedTuple):
    trigger: float  # the share of a zone's seasons, with or without an outcome, whose index is below it
    exit: float  # likewise
    limit: float  # in standard deviations of the zone's losses

    def contracts(self, panel: Panel, problem: Problem, predicted: ZoneArray, spread: np.ndarray) -> Contracts:
        """For losses of the given `spread`, scaled down into the limits."""
        trigger, exit = _percentiles(panel.record, predicted, low=self.trigger, high=self.exit)
        limit = np.minimum(self.limit * spread, problem.contract.cap) * panel.known
        return within_limits(panel, problem, between(trigger, exit, limit), predicted)


def between(trigger: np.ndarray, exit: np.ndarray, limit: np.ndarray) -> Contracts:
    slope = ratio(limit, exit - trigger)
    return Contracts.ramps(slope, -slope * trigger + 0.0, limit * (slope > 0))


@exactly_over_zones
def _percentiles(block: PanelBlock, predicted: PerCell, *, low: Scalar, high: Scalar) -> tuple[PerZone, PerZone]:
    """Where the two are tied, the exit is the largest value."""
    trigger, exit = (value_at_risk(*block.samples(predicted), 1 - share) for share in (low, high))
    return trigger, jnp.where(exit > trigger, exit, block.extent(predicted)[1])
