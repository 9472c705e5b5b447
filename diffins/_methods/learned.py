"""The methods that use the gradient learner: `joint` and `two_stage`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._common.arrays import ratio
from .._common.tracker import Tracker
from .._data.device_panel import spliced
from .._data.panel import Panel
from .._data.splits import Fold, inner_folds
from .._learner.settle import checked
from .._learner.solver import Schedule
from .._model import Contracts, Design, FirstFit, Index, Problem
from .._model.covers.smooth import CoverDraft
from .._model.index import Bag
from .._model.network import PerilNetwork
from .._model.projection import Limits, Ramp, between, projected
from .._model.score import fall, score
from .._runtime import ZoneArray
from .._runtime.side_by_side import side_by_side
from .anchor_choice import InnerTrials, anchor_choice
from .base import AbstractMethod, keys_of
from .sheet_learning import learned_sheet
from .training import fit_contracts, fit_least_squares, fit_predictor, unfetched_fit


class L1Penalty:
    """`predictor.l1=auto`, by cross-validation of the whole design."""

    # From none to one that leaves a single weight, in steps of about three.
    candidates = (0.0, 0.003, 0.01, 0.03, 0.1)
    folds = 5  # as in Fan, Tan and Zhang

    @classmethod
    def design(cls, method: AbstractMethod, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        def unseen_risk(l1: float) -> float:
            trial, payouts = problem.changed(predictor={"l1": l1, "bags": 1}), panel.loss
            folds = inner_folds(panel, cls.folds)

            def without(number: int) -> Design:
                part = panel.only(folds[number].train)
                return method.fit(part, trial, tracker.auxiliary(f"l1 {l1:g}, inner fold {number + 1}"))

            designs = side_by_side(panel.blocks, [partial(without, number) for number in range(len(folds))])
            for fold, design in zip(folds, designs, strict=True):
                payouts = spliced(payouts, design.apply(panel.weather)[1], periods=fold.test)
            return score(panel, payouts, problem).objective

        l1 = min(cls.candidates, key=unseen_risk)
        design = method.fit(panel, problem.changed(predictor={"l1": l1}), tracker)
        return replace(design, details=design.details | {"l1": l1})


# A gain in risk of this share, over the root of the number of periods, is as likely chance as not, and earns half.
_CHANCE = 0.1


def from_prior(panel: Panel, problem: Problem, fit: FirstFit, ramp: Ramp, tracker: Tracker) -> Design:
    """Start from a checkpoint's ramp, and move toward fitted contracts only as far as those earn on inner folds."""

    def prior_for(part: Panel, index: Index) -> Contracts:
        spread = part.losses.deviation if part.has_outcomes else np.full(len(part.zones), index.gain.mean())
        return ramp.contracts(part, problem, index.predict(part.weather), spread)

    def unseen_payouts(number: int, fold: Fold, index: Index) -> list[ZoneArray]:
        part, predicted = panel.only(fold.train), index.predict(panel.weather)
        fitted = fit_contracts(part, problem, index, tracker.auxiliary(f"inner fold {number}"), joint=False).contracts
        return [contracts.payouts(predicted) for contracts in (prior_for(part, index), fitted)]

    payouts = [panel.loss, panel.loss]  # any of that shape: each period is filled in by its own fold
    tasks = [partial(unseen_payouts, number, *each) for number, each in enumerate(fit.inner, 1)]
    for (fold, _), unseen in zip(fit.inner, side_by_side(panel.blocks, tasks), strict=True):
        payouts = [spliced(*pair, periods=fold.test) for pair in zip(payouts, unseen, strict=True)]
    contracts, share = prior_for(panel, fit.index), 0.0
    if fit.inner:
        of_outcomes = panel.without_extra_weather()
        gain = max(float(fall(*(np.asarray(score(of_outcomes, each, problem).objective) for each in payouts))), 0.0)
        share = gain**2 / (gain**2 + _CHANCE**2 / panel.independent_periods)
    if share:
        fitted = fit_contracts(panel, problem, fit.index, tracker, joint=False).contracts
        contracts = _mixed(contracts, fitted, share)
    predicted, details = fit.index.predict(panel.weather), {"local_contract_share": share}
    exact = projected(panel, problem, contracts, predicted, withdraws=False)
    return Design(fit.index, exact.contracts, panel.zone_of_site, details, score=exact.score, predicted=predicted)


def _mixed(prior: Contracts, fitted: Contracts, share: float) -> Contracts:
    """Each term lies between the two. Where one of them has no cover, only the limit does."""
    weights = np.array([(1 - share) * (prior.slope > 0), share * (fitted.slope > 0)])
    ends = np.nan_to_num([[each.trigger, each.exit] for each in (prior, fitted)], posinf=0.0, neginf=0.0)
    trigger, exit = ratio(np.sum(weights[:, None] * ends, axis=0), weights.sum(axis=0))
    return between(trigger, exit, np.sum(weights * [prior.cap, fitted.cap], axis=0))


class LearnedMethod(AbstractMethod):
    trains_predictor: ClassVar[bool]
    makes_sheets: ClassVar[bool] = True

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        return learned_sheet(self, panel, problem, tracker, self.trains_predictor)

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker, first: FirstFit | None = None) -> Design:
        """Fit by least squares, unless that `first` fit is given. Then train, and check the result on inner folds."""
        joint = self.trains_predictor and problem.predictor.trainable
        if problem.predictor.l1 == "auto":
            return L1Penalty.design(self, panel, problem, tracker)
        first = first or first_fit(panel, problem, tracker)
        has_trials = joint and Schedule.has_trials(panel, problem)
        if has_trials or problem.contract.withdraws or problem.pricer.cross_fit:
            first = _with_inner_least_squares(panel, problem, first, tracker)
        if not has_trials:
            return safeguarded(panel, problem, *self._trained(panel, problem, first, joint, tracker))
        trials = InnerTrials(panel, problem, first, tracker)
        choice = anchor_choice(trials, problem)
        first, design = self._trained(panel, choice.problem, first, joint, tracker)
        figures = choice.figures | {"least_squares_correlation": trials.correlation(first.index, design.index)}
        first = replace(first, chosen=first.chosen | figures, prior=choice.skill)
        return safeguarded(panel, problem, first, design)

    @staticmethod
    def _trained(
        panel: Panel, problem: Problem, first: FirstFit, joint: bool, tracker: Tracker
    ) -> tuple[FirstFit, Design]:
        """Give the `first` fit with its least-squares index, and the design that is trained from it."""
        if ramp := problem.predictor.prior_ramp:
            return first, from_prior(panel, problem, first, Ramp(*ramp), tracker)
        if joint and problem.fits_contracts_last:
            members = starts(panel, problem, first, tracker)
            index = _trained_apart(panel, problem, members, tracker)
            return replace(first, index=members[0]), fit_contracts(panel, problem, index, tracker, joint=False)
        index = least_squares_index(panel, problem, tracker, first)
        return replace(first, index=index), unfetched_fit(panel, problem, index, tracker, joint)

    def design_together(self, panel: Panel, problems: Sequence[Problem], tracker: Tracker) -> list[Design]:
        """Share the covers and the least-squares fit, wherever the problems agree in all that those depend on."""
        predictor = problems[0].predictor
        if problems[0].is_sheet or predictor.trains_networks or (self.trains_predictor and predictor.covers_alone):
            return super().design_together(panel, problems, tracker)
        predictor.check(panel)
        covers = self.covers_for(panel, problems[0], tracker)
        own, keys = panel.with_covers(covers), [(x.seed, replace(x.predictor, anchor="auto")) for x in problems]
        shared = [keys.index(key) for key in keys]
        fits = {number: first_fit(own, problems[number], tracker) for number in dict.fromkeys(shared)}
        tasks = [partial(self.fit, own, x, tracker, fits[number]) for x, number in zip(problems, shared, strict=True)]
        return [design.with_covers(covers, panel) for design in side_by_side(panel.blocks, tasks)]

    def unsupported(self, problem: Problem) -> list[str]:
        clashes = [] if self.trains_predictor else super().unsupported(problem)
        return clashes + ([] if problem.predictor.needs_outcomes else self.several_pieces(problem))

    def unused(self, problem: Problem) -> set[str]:
        predictor, of_gradients = problem.predictor, {"optimizer.batch_zones", "optimizer.early_stopping"}
        if problem.is_sheet:
            of_a_search = ["contract.perils"] * (problem.sheet is not None)
            return {"predictor.bags", "optimizer.early_stopping", "optimizer.least_squares_steps", *of_a_search}
        if predictor.trains_networks:
            return set() if self.trains_predictor else {"predictor.bags", "predictor.anchor"}
        idle = {"optimizer.least_squares_steps"} if predictor.closed_form else set()
        if not predictor.trainable:
            keys = keys_of(problem, "predictor") - {"predictor.name"}
            return idle | of_gradients | keys | {"pricing.cross_fit"}
        if predictor.closed_form and not (self.trains_predictor and predictor.needs_outcomes):
            return idle | of_gradients | {"predictor.bags", "predictor.anchor"}
        return idle


def safeguarded(panel: Panel, problem: Problem, fit: FirstFit, design: Design) -> Design:
    """`fit.index` must be the least-squares fit on all the panel's periods."""
    design, limits = replace(design, details=design.details | fit.chosen), Limits.of(panel, problem)
    if not (limits.cross_fits or limits.needs_proof) or not fit.inner:
        return design.fetched(panel, problem)
    return checked(panel, limits, fit, design, withdraws=not problem.predictor.prior_ramp).fetched(panel, problem)


def _with_inner_least_squares(panel: Panel, problem: Problem, fit: FirstFit, tracker: Tracker) -> FirstFit:
    if problem.predictor.closed_form:
        return fit

    def refitted(number: int, fold: Fold, index: Index) -> tuple[Fold, Index]:
        own = tracker.auxiliary(f"inner fold {number}")
        return fold, fit_least_squares(panel.only(fold.train), problem, index, own)

    tasks = [partial(refitted, number, *each) for number, each in enumerate(fit.inner, 1)]
    return replace(fit, inner=list(side_by_side(panel.blocks, tasks)))


def first_fit(panel: Panel, problem: Problem, tracker: Tracker) -> FirstFit:
    return problem.predictor.fit(panel, problem.seed, partial(fit_networks, problem, tracker))


def fit_networks(problem: Problem, tracker: Tracker, starts: list[tuple[Panel, Index]]) -> list[Index]:
    """The built-in networks, by least squares."""
    tasks = [
        partial(fit_least_squares, panel, for_network(problem, number), index, tracker.within(f"network {number + 1}"))
        for number, (panel, index) in enumerate(starts)
    ]
    return list(side_by_side(starts[0][0].blocks, tasks, tracker.in_turn))


def for_network(problem: Problem, number: int) -> Problem:
    optimizer: dict = {"batch_zones": problem.optimizer.batch_zones or PerilNetwork.batch_zones}
    if problem.optimizer.least_squares_steps == "auto":
        optimizer["least_squares_steps"] = PerilNetwork.steps
    return problem.changed(optimizer=optimizer).for_member(number)


def least_squares_index(panel: Panel, problem: Problem, tracker: Tracker, fit: FirstFit | None = None) -> Index:
    fit = fit or first_fit(panel, problem, tracker)
    if problem.predictor.closed_form:
        return fit.index
    return problem.predictor.at_mean_loss(panel, bagged(starts(panel, problem, fit, tracker)))


def _trained_apart(panel: Panel, problem: Problem, members: list[Index], tracker: Tracker) -> Index:
    """Train each member of the bag jointly, and keep only their predictors."""
    tasks = [
        partial(fit_predictor, panel, problem.for_member(number), start, tracker.within(f"member {number + 1}"))
        for number, start in enumerate(members)
    ]
    return problem.predictor.at_mean_loss(panel, bagged(list(side_by_side(panel.blocks, tasks, tracker.in_turn))))


def starts(panel: Panel, problem: Problem, fit: FirstFit, tracker: Tracker) -> list[Index]:
    """A least-squares index for each member of the bag."""
    predictor = problem.predictor

    def start(number: int) -> Index:
        own = problem.for_member(number)
        index = predictor.another_start(panel, fit.index, own.seed) if number else fit.index
        if predictor.closed_form:
            return index
        return fit_least_squares(panel, own, index, tracker.within(f"least squares {number + 1}"))

    return list(side_by_side(panel.blocks, [partial(start, n) for n in range(predictor.bags)], tracker.in_turn))


def bagged(members: list[Index]) -> Index:
    return members[0] if len(members) == 1 else replace(members[0], module=Bag([index.module for index in members]))


class TwoStage(LearnedMethod):
    """A least-squares predictor, then the contracts by gradient descent."""

    name = "two_stage"

    trains_predictor: ClassVar[bool] = False


class Joint(LearnedMethod):
    """A least-squares predictor, trained further together with the contracts."""

    name = "joint"

    trains_predictor: ClassVar[bool] = True

    def refined(self, draft: CoverDraft, panel: Panel, problem: Problem, tracker: Tracker) -> CoverDraft:
        """Refine the covers.

        Where the covers are the whole index, their windows and thresholds are trained with the contracts.
        """
        if not problem.predictor.covers_alone or problem.is_sheet:  # a sheet's are trained with its strikes
            return draft
        free = problem.changed(contract={"min_frequency": 0, "max_frequency": 1})
        trained = fit_predictor(panel, free, draft.as_index(panel), tracker.within("covers")).module
        return replace(draft, terms=trained.terms, weights=trained.weights)
