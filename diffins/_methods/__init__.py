"""The methods. Each takes a panel and a problem, and returns a design."""

from .._data.panel import Panel
from .._model.design import Design
from .._runtime.tracker import QUIET, Tracker
from .._settings import Problem
from .learned import joint, two_stage
from .lp import lp
from .mars import random_search
from .selection import Designer
from .strike import strike

_METHODS: dict[str, Designer] = {
    "joint": joint,
    "two_stage": two_stage,
    "lp": lp,
    "strike": strike,
    "mars": random_search,
}


def design(panel: Panel, problem: Problem, tracker: Tracker = QUIET) -> Design:
    return _METHODS[problem.method.name](panel, problem, tracker)
