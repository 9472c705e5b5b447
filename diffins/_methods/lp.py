"""Velarde's method: a least-squares predictor, then the contracts from the LP."""

from .._data.panel import Panel
from .._model.design import Design
from .._model.index import least_squares
from .._model.projection import project
from .._runtime.tracker import Tracker
from .._settings import Problem
from .learned import least_squares_index
from .selection import with_ceiling


def lp(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    from .linear_program import solve  # cvxpy takes a second to import, which other methods need not wait for

    index = least_squares_index(
        panel, problem, with_ceiling(panel, problem, least_squares(panel, problem), tracker), tracker
    )
    predicted = index.predict(panel.features, panel.site)
    tracker.progress(0, 1)
    solution = solve(panel, problem, predicted)
    details = {"lp_optimum": solution.optimum, "sensitivities": solution.sensitivities}
    return Design(index, project(panel, problem, solution.contracts, predicted), panel.zone_of_site, details)
