"""The status quo of Chantarat et al.: a regression for each zone, paying the predicted loss above a strike."""

from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from .._common.arithmetic import ratio
from .._data.panel import Panel
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.frequency import within_frequency
from .._model.index import Index
from .._model.index.zone_regression import zone_regressions
from .._model.pricing import AbstractPricing
from .._model.problem import Problem
from .._model.projection import last_feasible, within_limits
from .._runtime.tracker import Tracker
from .._settings import as_tuple
from .base import AbstractMethod

_HALVINGS = 40  # of the range of strikes, which leaves a part in 10¹²


class Strike(AbstractMethod):
    name: str = "strike"
    strikes: Annotated[tuple[float, ...], BeforeValidator(as_tuple), Field(min_length=1)] = (0.1, 0.15, 0.2, 0.25, 0.3)
    selection: Annotated[float, Field(ge=0, lt=1)] = 0.25

    @property
    def label(self) -> str:
        return "The strike method"

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        seen = np.flatnonzero(panel.period_weight > 0)
        selection = np.isin(np.arange(len(panel.periods)), seen[len(seen) - round(self.selection * len(seen)) :])
        if not 0 < selection.sum() < len(seen) or not panel.only(~selection).known.any():
            selection = np.zeros_like(selection)
        trial = _regressions(panel.only(~selection), problem).predict(panel.weather)
        candidates = np.array(self.strikes) * problem.contract.cap
        chosen = best_strikes(panel.loss, trial, panel.weight * (selection if selection.any() else 1), candidates)

        index = _regressions(panel, problem)
        contracts = Contracts.ramps(1.0 * panel.known, -chosen * panel.known, problem.contract.cap * panel.known)
        predicted = index.predict(panel.weather)
        affordable = within_frequency(
            panel, _raised(panel, problem.pricing, contracts, predicted), predicted, problem.contract
        )
        if problem.contract.limits_frequency:  # a strike that had to come down again is paid for with its slope
            affordable = within_limits(panel, problem.pricing, affordable, predicted)
        raised = int(np.sum(affordable.intercept < contracts.intercept))
        return Design(index, affordable, panel.zone_of_site, {"strikes_raised_to_meet_the_limits": raised})

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + self.several_pieces(problem)

    def unused(self, problem: Problem) -> set[str]:
        return super().unused(problem) | self.keys_of_the_predictor(problem)


def _regressions(panel: Panel, problem: Problem) -> Index:
    return zone_regressions(panel) if problem.predictor.trainable else problem.predictor.fit(panel, problem.seed).index


def best_strikes(loss: np.ndarray, predicted: np.ndarray, weight: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each zone, the strike whose regression of actual on predicted insured losses has the largest slope.

    A zone in which no candidate would have paid takes the strike that is best for all zones together.
    """
    moments = np.empty((2, len(loss), len(candidates)))
    for position, level in enumerate(candidates):
        actual, expected = np.maximum(loss - level, 0.0), np.maximum(predicted - level, 0.0)
        moments[:, :, position] = [np.sum(weight * expected * other, axis=(1, 2)) for other in (actual, expected)]
    slopes = np.where(moments[1] > 0, ratio(moments[0], moments[1]), -1.0)
    overall = ratio(moments[0].sum(axis=0), moments[1].sum(axis=0)).argmax()
    return candidates[np.where(slopes.max(axis=1) >= 0, slopes.argmax(axis=1), overall)]


def _raised(panel: Panel, pricing: AbstractPricing, contracts: Contracts, predicted: np.ndarray) -> Contracts:
    """The published method has no premium limit. Under one, strikes rise until it holds."""
    least = -contracts.intercept
    never = np.maximum(np.max(predicted, axis=(1, 2), where=panel.weight > 0, initial=-np.inf), least)

    def premiums(strikes: np.ndarray) -> np.ndarray:
        return pricing.price(panel, contracts.with_trigger(strikes).payout(predicted)).premium

    def strikes_for(allowance: float) -> np.ndarray:
        def too_dear(strikes: np.ndarray) -> np.ndarray:
            return panel.zone_mean(contracts.with_trigger(strikes).payout(predicted)) > allowance

        low, high = least, np.where(too_dear(least), never, least)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            dear = too_dear(middle)
            low, high = np.where(dear, middle, low), np.where(dear, high, middle)
        return high

    def excess(strikes: np.ndarray) -> float:
        return pricing.excess(premiums(strikes), panel.exposure)

    if excess(least) <= 0:
        return contracts
    most = float(panel.zone_mean(contracts.payout(predicted)).max())
    allowance = last_feasible(lambda allowance: excess(strikes_for(allowance)), 0.0, most, precision=1e-4)
    return contracts.with_trigger(strikes_for(allowance)).scaled(np.full(len(least), 1.0 * (allowance > 0)))
