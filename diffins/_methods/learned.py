"""The two methods that use the gradient learner."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from .._design import Design
from .._learner import fit_contracts, fit_least_squares, fit_predictor
from .._panel import Panel
from .._predictors import Bag, Index, initial_index
from .._settings import Problem
from .._tracker import Tracker
from .selection import with_chosen_l1

_JITTER = 0.3  # of the weights' typical size: how far apart the members of a bag start


def _starts(panel: Panel, problem: Problem, tracker: Tracker) -> list[Index]:
    """A least-squares index for each member of the bag."""
    starts = []
    for member in range(problem.predictor.bags):
        own = problem._with(seed=(problem.seed + member) % 2**32)
        index = initial_index(panel, own)
        if member and problem.predictor.name != "mlp":  # a network's seed already sets it apart
            index = _jittered(index, own.seed)
        if problem.predictor.name in ("mlp", "custom"):
            index = fit_least_squares(panel, own, index, tracker.within(f"least squares {member + 1}"))
        starts.append(index)
    return starts


def _jittered(index: Index, seed: int) -> Index:
    random = np.random.default_rng(seed)

    def moved(leaf: np.ndarray) -> np.ndarray:
        if not eqx.is_inexact_array(leaf) or not leaf.size:
            return leaf
        return leaf + _JITTER * np.sqrt(np.mean(np.square(leaf))) * random.normal(size=leaf.shape)

    return replace(index, module=jax.tree.map(moved, index.module))


def _bagged(members: list[Index]) -> Index:
    return members[0] if len(members) == 1 else replace(members[0], module=Bag([index.module for index in members]))


def least_squares_index(panel: Panel, problem: Problem, tracker: Tracker) -> Index:
    if problem.predictor.name in ("mlp", "custom"):
        return _bagged(_starts(panel, problem, tracker))
    return initial_index(panel, problem)


def two_stage(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    return fit_contracts(panel, problem, least_squares_index(panel, problem, tracker), tracker, joint=False)


def joint(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    if problem.predictor.name == "given":
        return two_stage(panel, problem, tracker)
    return with_chosen_l1(panel, problem, tracker, _jointly)


def _jointly(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    starts = _starts(panel, problem, tracker)
    if len(starts) == 1 and not problem.contract._limits_frequency:
        return fit_contracts(panel, problem, starts[0], tracker, joint=True)
    # A bag's index, and the triggers that frequency limits allow, are known only once the predictors are final.
    members = [
        fit_predictor(panel, problem, index, tracker.within(f"member {n + 1}")) for n, index in enumerate(starts)
    ]
    return fit_contracts(panel, problem, _bagged(members), tracker, joint=False)
