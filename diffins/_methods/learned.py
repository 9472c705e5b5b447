"""What the methods that use the gradient learner share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._data.panel import Panel
from .._model.design import Design
from .._model.index import Bag, Index
from .._model.predictors import Fit
from .._model.problem import Problem
from .._model.projection import project
from .._model.ramp import Ramp
from .._model.sequence.network import PerilNetwork
from .._runtime.tracker import Tracker
from .base import AbstractMethod
from .from_prior import from_prior
from .learner import fit_each, fit_least_squares
from .selling import SellingRule, quote_factor


class LearnedMethod(AbstractMethod):
    trains_predictor: ClassVar[bool]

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
        """For problems that differ only in traced settings, in one compiled program."""
        predictor = problems[0].predictor
        one_for_each_seed = {problem.seed: problem for problem in problems}
        by_seed = {seed: first_fit(panel, problem, tracker) for seed, problem in one_for_each_seed.items()}
        fits = [by_seed[each.seed] for each in problems]
        indexes = [least_squares_index(panel, each, fit, tracker) for each, fit in zip(problems, fits, strict=True)]
        if ramp := predictor.prior_ramp:
            designs = [from_prior(panel, *pair, Ramp(*ramp), tracker) for pair in zip(problems, fits, strict=True)]
        else:
            designs = fit_each(panel, problems, indexes, tracker, self.trains_predictor and predictor.trainable)
        fits = [replace(fit, index=index) for fit, index in zip(fits, indexes, strict=True)]
        return [safeguarded(panel, *parts, tracker) for parts in zip(problems, fits, designs, strict=True)]

    def unsupported(self, problem: Problem) -> list[str]:
        clashes = [] if self.trains_predictor else super().unsupported(problem)
        return clashes + ([] if problem.predictor.needs_outcomes else self.several_pieces(problem))

    def unused(self, problem: Problem) -> set[str]:
        predictor, of_gradients = problem.predictor, {"optimizer.batch_zones", "optimizer.early_stopping"}
        if predictor.trains_networks:
            return set() if self.trains_predictor else {"predictor.bags", "predictor.anchor"}
        idle = {"optimizer.least_squares_steps"} if predictor.closed_form else set()
        if not predictor.trainable:
            keys = {f"predictor.{key}" for key in predictor.known_keys() if key != "name"}
            return idle | of_gradients | keys | {"pricing.cross_fit"}
        if predictor.closed_form and not (self.trains_predictor and predictor.needs_outcomes):
            return idle | of_gradients | {"predictor.bags", "predictor.anchor"}
        return idle


def safeguarded(panel: Panel, problem: Problem, fit: Fit, design: Design, tracker: Tracker) -> Design:
    """`fit.index` must be the least-squares fit on all the panel's periods."""
    details, contracts = design.details | fit.chosen, design.contracts
    cross_fits = problem.pricer.cross_fit and problem.predictor.trainable
    if not (problem.contract.withdraws or cross_fits) or not fit.inner:
        return replace(design, details=details)
    if not problem.predictor.closed_form:
        inner = [
            (fold, fit_least_squares(panel.only(fold.train), problem, index, tracker.auxiliary(f"inner fold {n + 1}")))
            for n, (fold, index) in enumerate(fit.inner)
        ]
        fit = replace(fit, inner=inner)
    unseen, fitted = fit.unseen_and_fitted(panel)
    if cross_fits:
        details["quote_factor"] = quote_factor(panel, design, unseen, fitted)
        contracts = replace(contracts, quote_factor=np.full(len(panel.zones), details["quote_factor"]))
    if problem.contract.withdraws:
        kept, figures = SellingRule(panel, problem, design, unseen).verdict(fit.prior)
        contracts, details = contracts.scaled(kept), details | figures
    if details.get("quote_factor", 1) > 1 or details.get("zones_with_less_cover"):
        contracts = project(panel, problem, contracts, design.index.predict(panel.weather))
    return replace(design, contracts=contracts, details=details)


def first_fit(panel: Panel, problem: Problem, tracker: Tracker) -> Fit:
    return problem.predictor.fit(panel, problem.seed, partial(fit_network, problem, tracker))


def fit_network(problem: Problem, tracker: Tracker, panel: Panel, index: Index, number: int) -> Index:
    """One of the built-in networks, by least squares."""
    return fit_least_squares(panel, for_network(problem, number), index, tracker.within(f"network {number + 1}"))


def for_network(problem: Problem, number: int) -> Problem:
    optimizer = problem.optimizer.replace(batch_zones=problem.optimizer.batch_zones or PerilNetwork.batch_zones)
    if optimizer.least_squares_steps == "auto":
        optimizer = optimizer.replace(least_squares_steps=PerilNetwork.steps)
    return problem.replace(optimizer=optimizer).for_member(number)


def least_squares_index(panel: Panel, problem: Problem, fit: Fit, tracker: Tracker) -> Index:
    return (
        fit.index
        if problem.predictor.closed_form
        else problem.predictor.at_mean_loss(panel, bagged(starts(panel, problem, fit, tracker)))
    )


def starts(panel: Panel, problem: Problem, fit: Fit, tracker: Tracker) -> list[Index]:
    """A least-squares index for each member of the bag."""
    members, predictor = [], problem.predictor
    for number in range(predictor.bags):
        own = problem.for_member(number)
        index = predictor.another_start(panel, fit.index, own.seed) if number else fit.index
        if not predictor.closed_form:
            index = fit_least_squares(panel, own, index, tracker.within(f"least squares {number + 1}"))
        members.append(index)
    return members


def bagged(members: list[Index]) -> Index:
    return members[0] if len(members) == 1 else replace(members[0], module=Bag([index.module for index in members]))
