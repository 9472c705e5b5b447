"""Choices made from data. They use inner folds of whole periods, and so never see a held-out period."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._data.panel import Panel
from .._data.splits import inner_folds
from .._data.tallies import spliced
from .._model.design import Design
from .._model.problem import Problem
from .._model.score import score
from .._runtime.side_by_side import side_by_side
from .._runtime.tracker import Tracker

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
            trial, payouts = problem.replace(predictor=problem.predictor.replace(l1=l1, bags=1)), panel.loss
            folds = inner_folds(panel, cls.folds)

            def without(number: int) -> Design:
                part = panel.only(folds[number].train)
                return fit(part, trial, tracker.auxiliary(f"l1 {l1:g}, inner fold {number + 1}"))

            designs = side_by_side(panel.blocks, [partial(without, number) for number in range(len(folds))])
            for fold, design in zip(folds, designs, strict=True):
                payouts = spliced(payouts, design.apply(panel.weather)[1], periods=fold.test)
            return score(panel, payouts, problem).objective

        l1 = min(cls.candidates, key=unseen_risk)
        design = fit(panel, problem.replace(predictor=problem.predictor.replace(l1=l1)), tracker)
        return replace(design, details=design.details | {"l1": l1})
