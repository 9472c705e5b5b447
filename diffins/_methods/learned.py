"""The two methods that use the gradient learner."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from .._data.panel import Panel
from .._model.design import Design
from .._model.index import Bag, Fit, Index, least_squares
from .._runtime.tracker import Tracker
from .._settings import Problem
from .learner import fit_contracts, fit_each, fit_least_squares, fit_predictor
from .selection import with_ceiling, with_chosen_l1
from .skill import where_skilled

_JITTER = 0.3  # of the weights' typical size: how far apart the members of a bag start
_NO_CLOSED_FORM = ("mlp", "custom")


def two_stage(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    return together(panel, [problem], tracker)[0]


def joint(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    return with_chosen_l1(panel, problem, tracker, _jointly)


def together(panel: Panel, problems: Sequence[Problem], tracker: Tracker) -> list[Design]:
    """Either method, for problems that differ only in traced settings."""
    first = problems[0]
    is_joint = first.method.name == "joint" and first.predictor.name != "given"
    by_seed = {seed: least_squares(panel, first.replace(seed=seed)) for seed in {problem.seed for problem in problems}}
    fits = [with_ceiling(panel, problem, by_seed[problem.seed], tracker) for problem in problems]
    indexes = [least_squares_index(panel, problem, fit, tracker) for problem, fit in zip(problems, fits, strict=True)]
    designs = fit_each(panel, problems, indexes, tracker, is_joint)
    return [_safeguarded(panel, *parts, tracker) for parts in zip(problems, fits, designs, strict=True)]


def _jointly(panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    if problem.predictor.name == "given" or (problem.predictor.bags == 1 and not problem.contract.limits_frequency):
        return together(panel, [problem], tracker)[0]
    # A bag's index, and the triggers that frequency limits allow, are known only once the predictors are final.
    fit = with_ceiling(panel, problem, least_squares(panel, problem), tracker)
    starts = _starts(panel, problem, fit, tracker)
    members = [
        fit_predictor(panel, problem, start, tracker.within(f"member {n + 1}")) for n, start in enumerate(starts)
    ]
    design = fit_contracts(panel, problem, _bagged(members), tracker, joint=False)
    return _safeguarded(panel, problem, fit, design, tracker)


def _safeguarded(panel: Panel, problem: Problem, fit: Fit, design: Design, tracker: Tracker) -> Design:
    design = replace(design, details=design.details | fit.chosen)
    if not problem.contract.withdraws or not fit.inner:
        return design
    if problem.predictor.name in _NO_CLOSED_FORM:
        inner = [
            (fold, fit_least_squares(panel.only(fold.train), problem, index, tracker.within(f"inner fold {n + 1}")))
            for n, (fold, index) in enumerate(fit.inner)
        ]
        fit = replace(fit, inner=inner)
    return where_skilled(panel, problem, design, fit.unseen(panel))


def least_squares_index(panel: Panel, problem: Problem, fit: Fit, tracker: Tracker) -> Index:
    return _bagged(_starts(panel, problem, fit, tracker)) if problem.predictor.name in _NO_CLOSED_FORM else fit.index


def _starts(panel: Panel, problem: Problem, fit: Fit, tracker: Tracker) -> list[Index]:
    """A least-squares index for each member of the bag."""
    starts = []
    for member in range(problem.predictor.bags):
        own, index = problem.replace(seed=(problem.seed + member) % 2**32), fit.index
        if member:
            index = least_squares(panel, own).index if problem.predictor.name == "mlp" else _jittered(index, own.seed)
        if problem.predictor.name in _NO_CLOSED_FORM:
            index = fit_least_squares(panel, own, index, tracker.within(f"least squares {member + 1}"))
        starts.append(index)
    return starts


def _jittered(index: Index, seed: int) -> Index:
    random = np.random.default_rng(seed)

    def moved(path: tuple, leaf: np.ndarray) -> np.ndarray:
        if not eqx.is_inexact_array(leaf) or not leaf.size or jax.tree_util.keystr(path) == ".ceiling":
            return leaf
        return leaf + _JITTER * np.sqrt(np.mean(np.square(leaf))) * random.normal(size=leaf.shape)

    return replace(index, module=jax.tree.map_with_path(moved, index.module))


def _bagged(members: list[Index]) -> Index:
    return members[0] if len(members) == 1 else replace(members[0], module=Bag([index.module for index in members]))
