"""What the methods that use the gradient learner share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

from .._data.panel import Panel
from .._data.splits import Fold
from .._learner import fit_least_squares, unfetched_fit
from .._model.design import Design
from .._model.index import Bag, Index
from .._model.predictors import FirstFit
from .._model.problem import Problem
from .._model.projection import projected
from .._model.ramp import Ramp
from .._model.sequence.network import PerilNetwork
from .._runtime.side_by_side import side_by_side
from .._runtime.tracker import Tracker
from .base import AbstractMethod
from .from_prior import from_prior
from .selling import verdict
from .sheets.learning import learned_sheet


class LearnedMethod(AbstractMethod):
    trains_predictor: ClassVar[bool]
    makes_sheets: ClassVar[bool] = True

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        return learned_sheet(self, panel, problem, tracker, self.trains_predictor)

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        return self.fit_together(panel, [problem], tracker)[0]

    def design_together(self, panel: Panel, problems: Sequence[Problem], tracker: Tracker) -> list[Design]:
        """`design` for each of a sweep's problems."""
        first = problems[0]
        first.predictor.check(panel)
        if self.trains_predictor and first.predictor.covers_alone:  # each then has covers of its own
            return [self.design(panel, problem, tracker) for problem in problems]
        covers = self.covers_for(panel, first, tracker)
        designs = self.fit_together(panel.with_covers(covers), problems, tracker)
        return [design.with_covers(covers, panel) for design in designs]

    def fit_together(self, panel: Panel, problems: Sequence[Problem], tracker: Tracker) -> list[Design]:
        """For problems that differ only in traced settings. Those of one seed share the predictor's first fit."""
        fits = {seed: first_fit(panel, each, tracker) for seed, each in {each.seed: each for each in problems}.items()}

        def fitted(problem: Problem) -> Design:
            own = replace(panel) if len(problems) > 1 else panel  # a panel keeps only its latest prediction
            fit, predictor = fits[problem.seed], problem.predictor
            index = least_squares_index(own, problem, fit, tracker)
            if ramp := predictor.prior_ramp:
                design = from_prior(own, problem, fit, Ramp(*ramp), tracker)
            else:
                design = unfetched_fit(own, problem, index, tracker, self.trains_predictor and predictor.trainable)
            return safeguarded(own, problem, replace(fit, index=index), design, tracker)

        return list(side_by_side(panel.blocks, [partial(fitted, problem) for problem in problems]))

    def unsupported(self, problem: Problem) -> list[str]:
        clashes = [] if self.trains_predictor else super().unsupported(problem)
        return clashes + ([] if problem.predictor.needs_outcomes else self.several_pieces(problem))

    def unused(self, problem: Problem) -> set[str]:
        predictor, of_gradients = problem.predictor, {"optimizer.batch_zones", "optimizer.early_stopping"}
        if problem.is_sheet:
            return {"predictor.bags", "optimizer.early_stopping", "optimizer.least_squares_steps"}
        if predictor.trains_networks:
            return set() if self.trains_predictor else {"predictor.bags", "predictor.anchor"}
        idle = {"optimizer.least_squares_steps"} if predictor.closed_form else set()
        if not predictor.trainable:
            keys = {f"predictor.{key}" for key in predictor.known_keys() if key != "name"}
            return idle | of_gradients | keys | {"pricing.cross_fit"}
        if predictor.closed_form and not (self.trains_predictor and predictor.needs_outcomes):
            return idle | of_gradients | {"predictor.bags", "predictor.anchor"}
        return idle


def safeguarded(panel: Panel, problem: Problem, fit: FirstFit, design: Design, tracker: Tracker) -> Design:
    """`fit.index` must be the least-squares fit on all the panel's periods."""
    design, cross_fits = replace(design, details=design.details | fit.chosen), problem.pricer.cross_fit
    checks = {"cross_fits": bool(cross_fits and problem.predictor.trainable), "withdraws": problem.contract.withdraws}
    if not any(checks.values()) or not fit.inner:
        return design.fetched(panel, problem)
    if not problem.predictor.closed_form:

        def refitted(number: int, fold: Fold, index: Index) -> tuple[Fold, Index]:
            return fold, fit_least_squares(
                panel.only(fold.train), problem, index, tracker.auxiliary(f"inner fold {number}")
            )

        tasks = [partial(refitted, number, *each) for number, each in enumerate(fit.inner, 1)]
        fit = replace(fit, inner=list(side_by_side(panel.blocks, tasks)))
    predicted, price = design.index.predict(panel.weather), design.score.price
    cells, measure = (predicted, *fit.unseen_and_fitted(panel)), problem.measure.for_tracing()
    load = price.premium, price.expected
    found = verdict(panel, cells, design.contracts, load, measure=measure, prior=fit.prior, **checks)
    del cells
    exact = projected(
        panel, problem, design.contracts, predicted, withdraws=not problem.predictor.prior_ramp, factors=found[:2]
    )
    design = replace(design, contracts=exact.contracts, score=exact.score, details=design.details | found.figures)
    return design.fetched(panel, problem)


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
    optimizer = problem.optimizer.replace(batch_zones=problem.optimizer.batch_zones or PerilNetwork.batch_zones)
    if optimizer.least_squares_steps == "auto":
        optimizer = optimizer.replace(least_squares_steps=PerilNetwork.steps)
    return problem.replace(optimizer=optimizer).for_member(number)


def least_squares_index(panel: Panel, problem: Problem, fit: FirstFit, tracker: Tracker) -> Index:
    return (
        fit.index
        if problem.predictor.closed_form
        else problem.predictor.at_mean_loss(panel, bagged(starts(panel, problem, fit, tracker)))
    )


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
