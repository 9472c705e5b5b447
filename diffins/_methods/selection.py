"""Choices made from data. They use inner folds of whole periods, and so never see a held-out period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._data.bootstrap import resampled
from .._data.panel import Panel
from .._data.splits import inner_folds
from .._model.design import Design
from .._model.index import Index
from .._model.predictors import Fit
from .._model.problem import Problem
from .._model.score import score
from .._runtime.tracker import Tracker
from .learner import fit_on_predictions

Designer = Callable[[Panel, Problem, Tracker], Design]


class L1Penalty:
    """`predictor.l1=auto`, by cross-validation of the whole design."""

    # From none to one that leaves a single weight, in steps of about three.
    candidates = (0.0, 0.003, 0.01, 0.03, 0.1)
    folds = 5  # as in Fan, Tan and Zhang

    @classmethod
    def chosen_for(cls, fit: Designer, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        if problem.predictor.l1 != "auto":
            return fit(panel, problem, tracker)

        def unseen_risk(l1: float) -> float:
            trial, payouts = problem.replace(predictor=problem.predictor.replace(l1=l1, bags=1)), 0.0 * panel.loss
            for number, fold in enumerate(inner_folds(panel, cls.folds)):
                design = fit(panel.only(fold.train), trial, tracker.auxiliary(f"l1 {l1:g}, inner fold {number + 1}"))
                payouts[..., fold.test] = design.apply(panel.features[:, :, fold.test], panel.site)[1]
            return score(panel, payouts * panel.observed, problem).objective

        l1 = min(cls.candidates, key=unseen_risk)
        design = fit(panel, problem.replace(predictor=problem.predictor.replace(l1=l1)), tracker)
        return replace(design, details=design.details | {"l1": l1})


class Ceiling:
    """Levels an index off near a quantile of its training values.

    The worst period sets the capital, and a new worst one is not in the training data. So the search starts low, and
    goes higher only where the inner folds clearly favour that.
    """

    # In spreads of the index. A ceiling this soft still ranks the periods above it.
    rounding = 0.55
    # A higher ceiling must win by this many standard errors, from this many bootstrap draws.
    standard_errors, resamples = 2.0, 30

    @classmethod
    def on(cls, fit: Fit, panel: Panel, problem: Problem, joint: bool, tracker: Tracker) -> Fit:
        quantiles = problem.predictor.ceilings_to_try(problem.objective.tail, joint)
        if not quantiles:
            return fit
        values = fit.index.output(panel.features, panel.site)[panel.weight > 0]

        def levelled(quantile: float) -> Fit:
            height = np.quantile(values, quantile) if quantile < 1 else 1e3  # every setting of a sweep needs one
            ceiling = np.tile([height, cls.rounding * values.std() + 1e-6], (len(panel.sites), 1))

            def under(index: Index) -> Index:
                return replace(index, context=index.context | {"ceiling": ceiling})

            inner = [(fold, under(index)) for fold, index in fit.inner]
            return Fit(under(fit.index), inner, fit.chosen | {"ceiling": quantile})

        def inner_payouts(quantile: float) -> np.ndarray:
            unseen = levelled(quantile).unseen(panel)
            free = problem.replace(contract=problem.contract.replace(min_frequency=0, max_frequency=1))
            return fit_on_predictions(panel, free, unseen, tracker.auxiliary(f"ceiling {quantile:g}")).payout(unseen)

        best = quantiles[0]
        if fit.inner and len(quantiles) > 1:
            held = inner_payouts(best)
            for quantile in quantiles[1:]:
                if not cls._clearly_better(panel, problem, rival := inner_payouts(quantile), held):
                    break
                best, held = quantile, rival
        return levelled(best)

    @classmethod
    def _clearly_better(cls, panel: Panel, problem: Problem, rival: np.ndarray, held: np.ndarray) -> bool:
        def gain(panel: Panel) -> float:
            return score(panel, held, problem).objective - score(panel, rival, problem).objective

        if (seen := gain(panel)) <= 0:
            return False
        error = np.std([gain(drawn) for drawn in resampled(panel, cls.resamples, problem.seed)])
        return bool(seen > cls.standard_errors * error)
