"""The LP, and its direct solution.

It charges for `max(u, 0)` and credits `min(u, cap)`, where `u = slope · predicted loss + intercept`. That makes it
convex, and an upper bound for the real problem. It is stated in standardised units, since solvers and their
gradients lose digits on amounts of money.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..._common.arrays import ratio
from ..._common.errors import InputError, SolveError
from ..._data.panel import Panel
from ..._model import Contracts, Problem, Scales
from ..._model.score import Score, score_contracts
from ..._runtime import ZoneArray
from . import beyond_the_lp

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
_RESIDUAL = 1e-5  # in loss spreads
_TIE = 1e-6


@dataclass(frozen=True)
class Solution:
    optimum: float
    contracts: Contracts
    gradient: np.ndarray  # of the optimum in each cell's predicted loss, from the duals
    sensitivities: dict[str, float]  # of the optimum to the pricing settings, likewise


class Program:
    """The LP of one panel. Without `predicted`, the predictions, premium cap and cost of capital are parameters."""

    def __init__(self, panel: Panel, problem: Problem, predicted: np.ndarray | None) -> None:
        if clashes := beyond_the_lp(problem):
            raise InputError(f"The LP cannot express {', '.join(clashes)}. Leave that out, or use method=joint.")
        assert problem.pricing.linear_terms is not None
        self.terms = problem.pricing.linear_terms
        self.panel, self.problem, self.cells = panel, problem, np.nonzero(panel.weight > 0)
        self.scales = Scales.of(panel, panel.losses if predicted is None else panel.summary(predicted), pooled=False)
        (zone, _, period), loss_unit, pricing = self.cells, self.scales.loss_unit, problem.pricing
        zones, periods, size = len(panel.zones), len(panel.periods), len(zone)
        terms: tuple[Any, Any, Any] = cp.Parameter(size), cp.Parameter(), cp.Parameter(nonneg=True)
        if predicted is not None:
            index = self.scales.index(predicted)[self.cells]
            terms = index, (pricing.max_premium or 0) / loss_unit, self.terms.cost_of_capital
        self.index, self.max_premium, self.cost_of_capital = terms
        self.slope, self.intercept = cp.Variable(zones, nonneg=True), cp.Variable(zones)
        self.optimum, self.capital = cp.Variable(), cp.Variable()
        premium, threshold, capital_threshold = cp.Variable(zones), cp.Variable(zones), cp.Variable()
        charged, credited, excess = cp.Variable(size, nonneg=True), cp.Variable(size), cp.Variable(size, nonneg=True)
        capital_excess = cp.Variable(periods, nonneg=True)

        each = np.arange(size)
        zone_mean = sparse.csr_array((panel.weight[self.cells], (zone, each)), (zones, size))
        share = ratio(panel.weight, panel.weight.sum(axis=1, keepdims=True)) * panel.exposure_share[:, None, None]
        portfolio = sparse.csr_array((ratio(share, panel.present_share)[self.cells], (period, each)), (periods, size))
        chance = panel.portfolio_weight
        line = cp.multiply(self.index, self.slope[zone]) + self.intercept[zone]
        risk = premium + threshold + zone_mean @ excess / problem.objective.tail
        self.charging, self.crediting = charged >= line, credited <= line
        self.pricing = premium >= self.terms.markup * (zone_mean @ charged) + self.cost_of_capital * self.capital
        self.constraints = [
            self.charging,
            self.crediting,
            self.pricing,
            credited <= problem.contract.cap / loss_unit,
            excess >= panel.loss.host[self.cells] / loss_unit - credited - threshold[zone],
            capital_excess >= portfolio @ charged - capital_threshold,
            self.capital
            >= capital_threshold + chance @ capital_excess / pricing.capital_tail - (chance @ portfolio) @ credited,
        ]
        self.limits = {}
        if pricing.max_premium is not None:
            self.limits["max_premium"] = premium <= self.max_premium
        if pricing.budget is not None:
            self.limits["budget"] = panel.exposure_share @ premium <= pricing.budget / panel.exposure.sum() / loss_unit
        self.mean_risk = panel.exposure_share @ risk
        known, amount = np.flatnonzero(panel.known), problem.objective.zone_amounts(panel.exposure)
        self.worth = loss_unit * amount.max()  # of one unit of `optimum`
        combined = cp.multiply(amount / amount.max(), risk)[known] if problem.objective.is_minimax else self.mean_risk
        self.constraints += [*self.limits.values(), combined <= self.optimum]
        if len(unknown := np.flatnonzero(~panel.known)):
            self.constraints.append(threshold[unknown] == 0)

    def contracts(self, predicted: np.ndarray) -> Contracts:
        """The solved contracts, without any sum that is paid in every period only to be charged straight back."""
        scales = self.scales
        slope = np.maximum(np.asarray(self.slope.value), 0.0) * scales.loss_unit / scales.stretch
        intercept = np.asarray(self.intercept.value) * scales.loss_unit - slope * scales.centre
        lowest = np.min(predicted, axis=(1, 2), where=self.panel.weight > 0, initial=predicted.max())
        solved = Contracts.ramps(slope, intercept, self.problem.contract.cap)
        lean = Contracts.ramps(slope, np.minimum(intercept, -slope * lowest), self.problem.contract.cap)
        # With gaps such a sum can even out the portfolio, and then it is part of the optimum.
        before, after = (self._score(each, predicted, self.problem) for each in (solved, lean))
        is_as_safe = after.objective <= before.objective + _TIE * self.worth
        is_as_cheap = after.price.charge <= before.price.charge + _TIE * scales.loss_unit
        return lean if is_as_safe and is_as_cheap else solved

    def _score(self, contracts: Contracts, predicted: np.ndarray, problem: Problem) -> Score:
        return score_contracts(self.panel, problem, contracts, ZoneArray(predicted), surrogate=True)

    def check(self, contracts: Contracts, predicted: np.ndarray, optimum: float, problem: Problem) -> None:
        """Solvers can return a number for an LP that they did not solve, so score the answer independently."""
        result = self._score(contracts, predicted, problem)
        premium, pricing, loss_unit = result.price.premium, problem.pricing, self.scales.loss_unit
        residuals = [abs(result.objective - optimum) / self.worth]
        if pricing.max_premium is not None:
            residuals.append((premium.max() - pricing.max_premium) / loss_unit)
        if pricing.budget is not None:
            residuals.append((self.panel.exposure @ premium - pricing.budget) / self.panel.exposure.sum() / loss_unit)
        if not np.max(residuals) <= _RESIDUAL:
            raise SolveError(
                f"The LP solver's answer is off by {np.max(residuals):.2g} loss spreads, so it was discarded. "
                "Check that the limits can be met, or try the other method.solver."
            )


def solve(
    panel: Panel, problem: Problem, predicted: np.ndarray, solver: str = "clarabel", tight: bool = False
) -> Solution:
    program = Program(panel, problem, predicted)
    _run(cp.Problem(cp.Minimize(program.optimum), program.constraints), solver, tight)
    scales, worth, least = program.scales, program.worth, float(np.asarray(program.optimum.value))

    gradient = np.zeros(panel.loss.shape)
    zone = program.cells[0]
    line_price = program.charging.dual_value - program.crediting.dual_value
    gradient[program.cells] = worth * line_price * (program.slope.value / scales.stretch)[zone]
    per_unit = {"max_premium": scales.loss_unit, "budget": scales.loss_unit * panel.exposure.sum()}
    sensitivities = {
        key: float(-worth * np.sum(limit.dual_value) / per_unit[key]) for key, limit in program.limits.items()
    }
    if hasattr(problem.pricing, "cost_of_capital"):
        sensitivities["cost_of_capital"] = float(worth * program.pricing.dual_value.sum() * program.capital.value)

    if problem.objective.is_minimax:
        among_the_best = [*program.constraints, program.optimum <= least + _TIE]
        _run(cp.Problem(cp.Minimize(program.mean_risk), among_the_best), solver, tight)
    contracts = program.contracts(predicted)
    program.check(contracts, predicted, least * worth, problem)
    return Solution(least * worth, contracts, gradient, sensitivities)


def _run(lp: cp.Problem, solver: str, tight: bool) -> None:
    options = {"highs_options": {"solver": "ipm"}} if solver == "highs" else TIGHT if tight else {}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # `check` is the judge of that
            lp.solve(solver=solver.upper(), **options)
        status = lp.status
    except cp.SolverError:
        status = "a numerical failure"
    if status not in cp.settings.SOLUTION_PRESENT:
        raise SolveError(f"The LP solver {solver} ended with: {status}. Try the other method.solver, or method=joint.")
