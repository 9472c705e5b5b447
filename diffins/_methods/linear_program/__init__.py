"""Velarde's linear program, and what it can express. Only the modules here import cvxpy."""

from ..._model.objectives.tails import CVaR
from ..._model.problem import Problem


def nearest_for_lp(problem: Problem) -> Problem:
    objective, pricing = problem.objective, problem.pricing
    if not isinstance(objective, CVaR):
        objective = CVaR(tail=objective.tail, across=objective.across)
    shared = pricing.values() | {"uncertainty_loading": 0, "brokerage": None, "allocation": "equal"}
    shared |= {} if pricing.scenarios == "auto" else {"scenarios": 0}
    return problem.replace(
        objective=objective,
        pricing=shared
        if pricing.linear_terms
        else {key: shared[key] for key in ("max_premium", "budget", "allocation")},
        contract=problem.contract.replace(pieces=1, min_frequency=0, max_frequency=1),
    )


def beyond_the_lp(problem: Problem) -> list[str]:
    """The settings that `nearest_for_lp` has to change, as `key=value`."""
    own, plain = problem.flat(), nearest_for_lp(problem).flat()
    changed = [key for key in own if own[key] != plain.get(key)]
    replaced = {key.removesuffix(".name") for key in changed if key.endswith(".name")}
    return [
        f"{key.removesuffix('.name')}={own[key]}"
        for key in changed
        if key.endswith(".name") or key.partition(".")[0] not in replaced
    ]
