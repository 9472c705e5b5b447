"""Velarde's linear program, and what it can express. Only the modules here import cvxpy."""

from dataclasses import replace
from typing import Any

from ..._common.options import recast
from ..._model import Problem
from ..._model.objectives.built_in import CVaR
from ..._model.pricing.rules import Capital

# The one value of each of these settings that the LP can express.
_LINEAR: dict[str, dict[str, Any]] = {
    "pricing": {
        "allocation": "equal",
        "measurement_cost": 0.0,
        "book": False,
        "uncertainty_loading": 0.0,
        "scenarios": 0,
        "brokerage": None,
    },
    "contract": {"pieces": 1, "min_frequency": 0.0, "max_frequency": 1.0, "min_payout": 0.0},
}


def _changes(problem: Problem) -> dict[str, dict[str, Any]]:
    return {
        group: {key: x for key, x in values.items() if getattr(getattr(problem, group), key, x) not in (x, "auto")}
        for group, values in _LINEAR.items()
    }


def nearest_for_lp(problem: Problem) -> Problem:
    pricing = problem.pricing if problem.pricing.linear_terms else recast(problem.pricing, Capital)
    return replace(problem, objective=recast(problem.objective, CVaR), pricing=pricing).changed(**_changes(problem))


def beyond_the_lp(problem: Problem) -> list[str]:
    """Name the settings that `nearest_for_lp` has to change, as `key=value`."""
    named = [f"objective={problem.objective.name}"] * (not isinstance(problem.objective, CVaR))
    named += [f"pricing={problem.pricing.name}"] * (problem.pricing.linear_terms is None)
    changes = [(group, key) for group, values in _changes(problem).items() for key in values]
    return named + [f"{group}.{key}={getattr(getattr(problem, group), key)}" for group, key in changes]
