"""The one exact scorer: hard payouts and exact risk measures, in float64, for every method alike."""

from dataclasses import dataclass

import numpy as np

from .._common.arithmetic import ratio
from .._data.panel import Panel
from .contracts import Contracts
from .pricing import Price
from .problem import Problem


@dataclass(frozen=True)
class Score:
    price: Price
    frequency: np.ndarray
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


def fall(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The relative fall in risk. It is positive for an improvement even where risks are negative."""
    return ratio(before - after, np.abs(before))


def zone_risk(panel: Panel, net_loss: np.ndarray, problem: Problem) -> np.ndarray:
    problem.measure.check(panel, net_loss)
    return problem.measure.exact(*panel.samples(net_loss))


def score(panel: Panel, payouts: np.ndarray, problem: Problem, credited: np.ndarray | None = None) -> Score:
    """Price the payouts on the panel's own periods, and measure each zone's risk with and without them."""
    cost, objective = problem.pricing.price(panel, payouts, credited), problem.objective
    before = zone_risk(panel, panel.loss, problem)
    after = zone_risk(
        panel, panel.loss + cost.premium[:, None, None] - (payouts if credited is None else credited), problem
    )
    frequency = panel.zone_mean(payouts > 0)
    return Score(cost, frequency, before, after, objective.combined(panel, before), objective.combined(panel, after))


def payout_bounds(contracts: Contracts, predicted: np.ndarray, surrogate: bool) -> tuple[np.ndarray, np.ndarray]:
    """What is charged for and what is credited: the payout twice, or the LP's convex bounds on it."""
    line, cap = contracts.line(predicted), contracts.cap[:, None, None]
    if surrogate:
        return np.maximum(line, 0.0), np.minimum(line, cap)
    return (np.clip(line, 0.0, cap, out=line),) * 2


def score_contracts(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: np.ndarray, surrogate: bool = False
) -> Score:
    charged, credited = payout_bounds(contracts, predicted, surrogate)
    return score(panel, charged, problem, credited)
