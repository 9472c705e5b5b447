"""Choices made from data. They use inner folds of whole periods, and so never see a held-out period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._design import Design
from .._panel import Panel
from .._score import score
from .._settings import Problem
from .._splits import Fold, split
from .._tracker import Tracker

Designer = Callable[[Panel, Problem, Tracker], Design]
_L1_CHOICES = (0.0, 0.003, 0.01, 0.03, 0.1)
_L1_FOLDS = 5


def inner_folds(panel: Panel, folds: int) -> list[Fold]:
    candidates = split(np.where(panel.portfolio_weight > 0, panel.group, -1), "interleaved", folds)
    return candidates if len(candidates) > 1 else []


def unseen_payouts(panel: Panel, problem: Problem, tracker: Tracker, fit: Designer, folds: list[Fold]) -> np.ndarray:
    """Each period's payouts under the design that was trained without it."""
    payouts = np.zeros(panel.loss.shape)
    for number, fold in enumerate(folds):
        design = fit(panel.only(fold.train), problem, tracker.within(f"inner fold {number + 1}"))
        payouts[..., fold.test] = design.apply(panel.features[:, :, fold.test], panel.site)[1]
    return payouts * panel.observed


def with_chosen_l1(panel: Panel, problem: Problem, tracker: Tracker, fit: Designer) -> Design:
    """`fit`, with `predictor.l1=auto` first resolved by cross-validation."""
    if problem.predictor.l1 != "auto":
        return fit(panel, problem, tracker)
    folds = inner_folds(panel, _L1_FOLDS)

    def risk(l1: float) -> float:
        trial = problem._with(predictor=problem.predictor._with(l1=l1, bags=1))
        return score(panel, unseen_payouts(panel, trial, tracker.within(f"l1 {l1:g}"), fit, folds), problem).objective

    l1 = min(_L1_CHOICES, key=risk)
    design = fit(panel, problem._with(predictor=problem.predictor._with(l1=l1)), tracker)
    return replace(design, details=design.details | {"l1": l1})
