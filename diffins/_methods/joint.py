"""A least-squares predictor, trained further together with the contracts."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

from .._data.panel import Panel
from .._learner import fit_contracts, fit_predictor
from .._model.covers.smooth import CoverDraft
from .._model.design import Design
from .._model.problem import Problem
from .._runtime.side_by_side import side_by_side
from .._runtime.tracker import Tracker
from .learned import LearnedMethod, bagged, first_fit, safeguarded, starts
from .selection import L1Penalty


class Joint(LearnedMethod):
    name: str = "joint"

    trains_predictor: ClassVar[bool] = True

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        return L1Penalty.chosen_for(self._at_given_penalty, panel, problem, tracker)

    def refined(self, draft: CoverDraft, panel: Panel, problem: Problem, tracker: Tracker) -> CoverDraft:
        """Where the covers are the whole index, their windows and thresholds are trained with the contracts."""
        if not problem.predictor.covers_alone or problem.is_sheet:  # a sheet's are trained with its strikes
            return draft
        free = problem.replace(contract=problem.contract.replace(min_frequency=0, max_frequency=1))
        trained = fit_predictor(panel, free, draft.as_index(panel), tracker.within("covers")).module
        return replace(draft, terms=trained.terms, weights=trained.weights)

    def _at_given_penalty(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        predictor = problem.predictor
        if not predictor.trainable or predictor.prior_ramp or not problem.fits_contracts_last:
            return super().fit(panel, problem, tracker)
        fit = first_fit(panel, problem, tracker)
        least_squares = starts(panel, problem, fit, tracker)
        tasks = [
            partial(fit_predictor, panel, problem.for_member(number), start, tracker.within(f"member {number + 1}"))
            for number, start in enumerate(least_squares)
        ]
        members = list(side_by_side(panel.blocks, tasks, tracker.in_turn))
        design = fit_contracts(panel, problem, predictor.at_mean_loss(panel, bagged(members)), tracker, joint=False)
        return safeguarded(panel, problem, replace(fit, index=least_squares[0]), design, tracker)
