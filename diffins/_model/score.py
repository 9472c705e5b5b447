"""The one exact scorer: hard payouts and exact risk measures, in float64, for every method alike."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._runtime.blocks import ZoneArray
from .._runtime.passes import exactly_over_zones
from .contracts import Contracts
from .objectives import AbstractObjective
from .pricing import Price
from .problem import Problem


@dataclass(frozen=True)
class Score:
    price: Price
    risk_before: np.ndarray
    risk_after: np.ndarray
    objective_before: float
    objective: float

    @property
    def risk_reduction(self) -> float:
        return float(fall(np.asarray(self.objective_before), np.asarray(self.objective)))

    @property
    def worse_off(self) -> np.ndarray:
        return self.risk_after > self.risk_before + 1e-12 * np.abs(self.risk_before)


def fall(before: Float[Array, "*zones"], after: Float[Array, "*zones"]) -> Float[Array, "*zones"]:
    """The relative fall in risk. It is positive for an improvement even where risks are negative."""
    return ratio(before - after, abs(before))


def zone_risk(
    panel: Panel,
    measure: AbstractObjective,
    payouts: ZoneArray | None = None,
    premium: np.ndarray | float = 0.0,
    units: float = 1.0,
) -> np.ndarray:
    """Each zone's risk of `loss + premium − units · payouts`. Without payouts, it is that of the uninsured."""
    if payouts is not None:
        return _checked_risk(panel, measure, payouts, premium, units)
    numbers, rest = jax.tree.flatten(measure.for_tracing())
    if (key := (rest, *numbers)) not in panel.uninsured_risks:
        panel.uninsured_risks[key] = _checked_risk(panel, measure, panel.loss, 0.0, 0.0)
    return panel.uninsured_risks[key]


def _checked_risk(
    panel: Panel, measure: AbstractObjective, payouts: ZoneArray, premium: PerZone, units: float
) -> np.ndarray:
    premium = premium + np.zeros(len(panel.zones))
    risk = _risk(panel, payouts, premium, measure=measure.for_tracing(), units=units)
    if not np.isfinite(risk).all():
        measure.refuse_undefined(panel, panel.loss.host + premium[:, None, None] - units * payouts.host)
    return risk


@exactly_over_zones
def _risk(
    block: PanelBlock, payouts: PerCell, premium: PerZone, *, measure: AbstractObjective, units: Scalar
) -> PerZone:
    return measure.exact(*block.samples(block.loss + premium[:, None, None] - units * payouts))


def score(panel: Panel, payouts: ZoneArray, problem: Problem, credited: ZoneArray | None = None) -> Score:
    """Price the payouts on the panel's own periods, and measure each zone's risk with and without them."""
    cost, objective = problem.pricer.price(panel, payouts, credited), problem.objective
    before = zone_risk(panel, problem.measure)
    after = zone_risk(panel, problem.measure, credited or payouts, cost.premium)
    return Score(cost, before, after, objective.combined(panel, before), objective.combined(panel, after))


def score_contracts(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray, surrogate: bool = False
) -> Score:
    charged, credited = contracts.bounds(predicted) if surrogate else (contracts.payouts(predicted), None)
    return score(panel, charged, problem, credited)
