"""Choices made from data. They use inner folds of whole periods, and so never see a held-out period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.bootstrap import resampled
from .._data.panel import Panel
from .._data.splits import Fold, inner_folds
from .._model.design import Design
from .._model.index import Fit, Index, Regional
from .._model.score import score
from .._runtime.tracker import Tracker
from .._settings import Problem
from .learner import fit_on_predictions

Designer = Callable[[Panel, Problem, Tracker], Design]
_L1_CHOICES = (0.0, 0.003, 0.01, 0.03, 0.1)
_L1_FOLDS = 5
_ROUNDING = 0.55  # of a ceiling, in spreads of the index
_RESAMPLES = 30
_CLEARLY = 2.0  # standard errors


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
        trial = problem.replace(predictor=problem.predictor.replace(l1=l1, bags=1))
        return score(panel, unseen_payouts(panel, trial, tracker.within(f"l1 {l1:g}"), fit, folds), problem).objective

    l1 = min(_L1_CHOICES, key=risk)
    design = fit(panel, problem.replace(predictor=problem.predictor.replace(l1=l1)), tracker)
    return replace(design, details=design.details | {"l1": l1})


def with_ceiling(panel: Panel, problem: Problem, fit: Fit, tracker: Tracker) -> Fit:
    """The regional index, levelled off near a quantile of its training values. Quantile 1 is no ceiling.

    The worst period sets the capital, and a new worst one is not in the training data. So `auto` starts low, and
    goes higher only where the inner folds clearly favour that. It is chosen for the insurance and not for the fit,
    so a method that fits by least squares has none unless asked.
    """
    wanted = problem.predictor.ceiling
    if problem.predictor.name != "regional" or wanted == 1 or (wanted == "auto" and problem.method.name != "joint"):
        return fit
    values = fit.index.raw(panel.features, panel.site)[panel.weight > 0]

    def levelled(quantile: float) -> Fit:
        ceiling = np.array([np.quantile(values, quantile), _ROUNDING * values.std() + 1e-6])

        def under(index: Index) -> Index:
            return index if quantile == 1 else replace(index, module=Regional(index.module.weights, ceiling))

        return Fit(
            under(fit.index), [(fold, under(index)) for fold, index in fit.inner], fit.chosen | {"ceiling": quantile}
        )

    def inner_payouts(quantile: float) -> np.ndarray:
        unseen = levelled(quantile).unseen(panel)
        free = problem.replace(contract=problem.contract.replace(min_frequency=0, max_frequency=1))
        return fit_on_predictions(panel, free, unseen, tracker.within(f"ceiling {quantile:g}")).payout(unseen)

    if wanted != "auto":
        return levelled(wanted)
    tail = min(problem.objective.tail, 0.4)
    best = 1 - 1.25 * tail
    if fit.inner:
        held = inner_payouts(best)
        for quantile in (1 - 0.25 * tail, 1.0):
            if not _clearly_better(panel, problem, rival := inner_payouts(quantile), held):
                break
            best, held = quantile, rival
    return levelled(best)


def _clearly_better(panel: Panel, problem: Problem, rival: np.ndarray, held: np.ndarray) -> bool:
    def gain(panel: Panel) -> float:
        return score(panel, held, problem).objective - score(panel, rival, problem).objective

    seen = gain(panel)
    return seen > 0 and bool(
        seen > _CLEARLY * np.std([gain(drawn) for drawn in resampled(panel, _RESAMPLES, problem.seed)])
    )
