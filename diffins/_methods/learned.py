"""The two methods that use the gradient learner."""

from .._design import Design
from .._learner import fit_contracts, fit_least_squares
from .._panel import Panel
from .._predictors import Index, initial_index
from .._settings import Problem
from .._tracker import Tracker


def least_squares_index(panel: Panel, problem: Problem, tracker: Tracker) -> Index:
    index = initial_index(panel, problem)
    if problem.predictor.name in ("mlp", "custom"):
        return fit_least_squares(panel, problem, index, tracker.within("least squares"))
    return index


def two_stage(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    return fit_contracts(panel, problem, least_squares_index(panel, problem, tracker), tracker, joint=False)


def joint(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    index = least_squares_index(panel, problem, tracker)
    return fit_contracts(panel, problem, index, tracker, joint=problem.predictor.name != "given")
