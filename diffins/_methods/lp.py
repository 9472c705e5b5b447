"""Velarde's method: a least-squares predictor, then the contracts from the LP."""

from typing import Any, ClassVar, Literal

from .._common.options import Count
from .._common.tracker import Tracker
from .._data.panel import Panel
from .._model import Design, Problem
from .._model.projection import project
from .base import OBSERVED_PRICES, AbstractMethod
from .learned import least_squares_index
from .linear_program import beyond_the_lp


class LP(AbstractMethod):
    name = "lp"
    label = "The LP"
    solver: Literal["clarabel", "highs"] = "clarabel"
    max_cells: Count = 200_000

    slow: ClassVar[bool] = True
    runs_beside_others: ClassVar[bool] = False

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        from .linear_program.program import solve  # cvxpy takes a second to import, which other methods need not wait

        self.refuse_more_than(self.max_cells, panel)
        index = least_squares_index(panel, problem, tracker)
        predicted = index.predict(panel.weather)
        tracker.progress(0, 1)
        solution = solve(panel, problem, predicted.host, self.solver)
        details = {"lp_optimum": solution.optimum, "sensitivities": solution.sensitivities}
        return Design(index, project(panel, problem, solution.contracts, predicted), panel.zone_of_site, details)

    def requirements(self) -> dict[str, Any]:
        return {"pricing.allocation": "equal"} | OBSERVED_PRICES  # a share in proportion to payouts is not linear

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + beyond_the_lp(problem)
