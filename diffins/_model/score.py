"""The one exact scorer: hard payouts and exact risk measures, in float64, for every method alike."""

from dataclasses import dataclass

import numpy as np

from .. import measures
from .._common.arithmetic import ratio
from .._common.errors import InputError
from .._data.panel import Panel
from .._settings import Objective, Pricing, Problem
from .contracts import Contracts


@dataclass(frozen=True)
class Price:
    expected: np.ndarray  # each zone's mean payout rate
    capital_rate: float  # capital over total exposure
    charge: float  # what capital and brokerage add to every zone's premium rate
    premium: np.ndarray
    layer: np.ndarray  # attachment and width on the portfolio's payout rate, for all periods or for each
    recovery: float  # the layer's mean payment rate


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


def price(panel: Panel, payouts: np.ndarray, pricing: Pricing, credited: np.ndarray | None = None) -> Price:
    """`credited` is for the LP's surrogate, which credits the farmer with less than it charges for."""
    expected, portfolio, chance = panel.zone_mean(payouts), panel.portfolio(payouts), panel.portfolio_weight
    layer = _cheapest_layer(portfolio, chance, pricing) if panel.layer is None else panel.layer
    recovered = np.clip(portfolio - layer[0], 0.0, layer[1])
    capital_rate, recovery = (
        measures._capital_of(portfolio - recovered, pricing.capital_tail, chance),
        chance @ recovered,
    )
    if credited is not None and credited is not payouts:
        capital_rate += float(chance @ panel.portfolio(payouts - credited))
    charge = pricing.capital_cost * capital_rate + (pricing.brokerage or 0.0) * float(recovery)
    premium = pricing.markup * expected + charge
    if pricing.uncertainty_loading:
        premium += pricing.uncertainty_loading * _standard_error(panel, payouts - expected[:, None, None])
    return Price(expected, capital_rate, charge, premium * panel.known, layer, float(recovery))


def _cheapest_layer(portfolio: np.ndarray, chance: np.ndarray, pricing: Pricing) -> np.ndarray:
    """It ends at the largest payout seen: above that, these periods give no price. Its width is 0 if none is bought."""
    top = portfolio[chance > 0].max(initial=0.0)
    if pricing.charged_tail == pricing.capital_tail:
        return np.array([[top], [0.0]])
    attachment = measures.value_at_risk(portfolio, pricing.charged_tail, chance)
    return np.array([[attachment], [top - attachment]])


def _standard_error(panel: Panel, departures: np.ndarray) -> np.ndarray:
    """Of each zone's mean over a bootstrap of whole periods. For a mean, that has a closed form and needs no draws."""
    return np.linalg.norm(np.sum(panel.weight * departures, axis=1), axis=-1)


def zone_risk(panel: Panel, net_loss: np.ndarray, problem: Problem) -> np.ndarray:
    objective, (values, weights) = problem.objective, panel.samples(net_loss)
    if objective.name == "shortfall":
        return measures.shortfall_probability(values, objective.threshold, weights)
    if objective.name == "utility":
        if problem._wealth is not None and values.max() >= problem._wealth:
            zone, _, period = np.unravel_index(values.argmax(), net_loss.shape)
            raise InputError(
                f"CRRA utility needs positive wealth, but zone {panel.zones[zone]!r} in period "
                f"{panel.periods[period]!r} loses {values.max():.4g}, any premium included, of "
                f"objective.wealth={problem._wealth:g}. Raise that, or use objective.utility=exponential."
            )
        return measures.certainty_equivalent_loss(values, objective.risk_aversion, weights, wealth=problem._wealth)
    measure = {"cvar": measures.cvar, "var": measures.value_at_risk, "evar": measures.evar}[objective.name]
    return measure(values, objective.tail, weights)


def across(panel: Panel, risk: np.ndarray, objective: Objective) -> float:
    if objective.across == "mean":
        return float(panel.exposure_share @ risk)
    return float((risk * (panel.exposure if objective.across == "max_amount" else 1.0))[panel.known].max())


def score(panel: Panel, payouts: np.ndarray, problem: Problem, credited: np.ndarray | None = None) -> Score:
    """Price the payouts on the panel's own periods, and measure each zone's risk with and without them."""
    cost, objective = price(panel, payouts, problem.pricing, credited), problem.objective
    before = zone_risk(panel, panel.loss, problem)
    after = zone_risk(
        panel, panel.loss + cost.premium[:, None, None] - (payouts if credited is None else credited), problem
    )
    frequency = panel.zone_mean(payouts > 0)
    return Score(cost, frequency, before, after, across(panel, before, objective), across(panel, after, objective))


def payout_bounds(contracts: Contracts, predicted: np.ndarray, surrogate: bool) -> tuple[np.ndarray, np.ndarray]:
    """What is charged for and what is credited: the payout twice, or the LP's convex bounds on it."""
    line = contracts.line(predicted)
    if surrogate:
        return np.maximum(line, 0.0), np.minimum(line, contracts.cap)
    return (np.clip(line, 0.0, contracts.cap, out=line),) * 2


def score_contracts(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: np.ndarray, surrogate: bool = False
) -> Score:
    charged, credited = payout_bounds(contracts, predicted, surrogate)
    return score(panel, charged, problem, credited)
