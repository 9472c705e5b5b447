"""A plain design for the others to beat: one short linear index under one limited ramp."""

import itertools
from dataclasses import replace
from typing import ClassVar

import numpy as np

from .._common.arrays import ratio
from .._data.panel import Panel
from .._data.parts import sampled_values
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.index import Index
from .._model.index.preprocessing import standardised
from .._model.index.ridge import Ridge
from .._model.predictors.linear import Linear, LinearPredictor
from .._model.problem import Problem
from .._model.projection import project
from .._model.score import score
from .._runtime.arrays import ZoneArray
from .._runtime.tracker import Tracker
from .base import AbstractMethod


class Baseline(AbstractMethod):
    """The three features that best explain the losses, with one set of weights, and the best ramp of a small grid.

    All zones share the ramp's trigger, exit and limit. A zone for which it is too dear has its limit cut.
    """

    name: str = "baseline"

    features: ClassVar[int] = 3
    # Beyond this many, only those most correlated with the loss are tried, which bounds the search at 10,000 fits.
    candidates: ClassVar[int] = 40
    # Quantiles of the index: from paying every second period to one in ten, and from nearly all-or-nothing to gradual.
    triggers: ClassVar[tuple[float, ...]] = (0.5, 0.65, 0.8, 0.9)
    exits: ClassVar[tuple[float, ...]] = (0.75, 0.85, 0.92, 0.98)
    limits: ClassVar[tuple[float, ...]] = (0.5, 1.0, 1.5, 2.5, 4.0)  # in loss spreads

    @property
    def label(self) -> str:
        return "The plain baseline"

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        index, chosen = (
            self._index(panel) if problem.predictor.trainable else (problem.predictor.fit(panel, 0).index, [0])
        )
        predicted = index.predict(panel.weather)
        ramps = (self._affordable(panel, problem, ramp, predicted) for ramp in self._ramps(panel, problem, predicted))
        best = min(ramps, key=lambda ramp: score(panel, ramp.payouts(predicted), problem).objective)
        contracts = project(panel, problem, best, predicted, lowers_caps=True)
        return Design(index, contracts, panel.zone_of_site, {"features": [panel.feature_names[n] for n in chosen]})

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + self.several_pieces(problem)

    def unused(self, problem: Problem) -> set[str]:
        return super().unused(problem) | self.keys_of_the_predictor(problem)

    def _index(self, panel: Panel) -> tuple[Index, list[int]]:
        """Least squares on the subset `S` with the largest explained variance, `r_Sᵀ G_SS⁻¹ r_S`."""
        index, sites = standardised(panel, LinearPredictor()), len(panel.sites)
        moments = Ridge(
            panel,
            index,
            index.transform.size,
            np.ones((sites, 1)),
            np.zeros((sites, 0)),
            [],
            panel.has_weather is not None,
        ).moments()[0, 0]
        gram, relation = moments[:-1, :-1], moments[:-1, -1]
        tried = np.argsort(-np.abs(relation), kind="stable")[: self.candidates]
        subsets = np.array(list(itertools.combinations(np.sort(tried), min(self.features, len(tried)))))
        grams = gram[subsets[:, :, None], subsets[:, None, :]] + 1e-6 * np.eye(subsets.shape[1])
        slopes = np.linalg.solve(grams, relation[subsets][..., None])[..., 0]
        best, weights = np.vecdot(slopes, relation[subsets]).argmax(), np.zeros(len(relation))
        weights[subsets[best]] = slopes[best]
        return LinearPredictor().at_mean_loss(panel, replace(index, module=Linear(weights))), subsets[best].tolist()

    def _ramps(self, panel: Panel, problem: Problem, predicted: ZoneArray) -> list[Contracts]:
        normal = panel.summary(predicted).mean
        above_normal = sampled_values(panel, predicted, less=normal)
        spread = panel.average(panel.losses.deviation)
        ramps = [Contracts.ramps(0 * normal, 0 * normal, 0.0)]
        for start, end in itertools.product(*(np.quantile(above_normal, q) for q in (self.triggers, self.exits))):
            for limit in (
                np.unique(np.minimum(spread * np.array(self.limits), problem.contract.cap)) if end > start else ()
            ):
                slope = limit / (end - start) * panel.known
                ramps.append(Contracts.ramps(slope, -slope * (normal + start), limit * panel.known))
        return ramps

    @staticmethod
    def _affordable(panel: Panel, problem: Problem, ramp: Contracts, predicted: ZoneArray) -> Contracts:
        """Near enough to rank the ramps by. Only the winner is projected exactly."""
        pricing = problem.pricer
        premium = pricing.price(panel, ramp.payouts(predicted)).premium
        factor = (
            np.ones(len(premium))
            if pricing.max_premium is None
            else np.minimum(ratio(np.array(pricing.max_premium), premium), 1)
        )
        if pricing.budget is not None:
            factor *= min(
                ratio(np.array(pricing.budget), panel.total_exposure * panel.weighted(factor * premium)), np.ones(())
            )
        return ramp.scaled(factor)
