"""Contracts that start as a checkpoint's ramp, and move toward fitted ones only as far as those earn on inner folds."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._common.arrays import ratio
from .._data.panel import Panel
from .._data.splits import Fold
from .._data.tallies import spliced
from .._learner import fit_contracts
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.index import Index
from .._model.predictors import FirstFit
from .._model.problem import Problem
from .._model.projection import projected
from .._model.ramp import Ramp, between
from .._model.score import fall, score
from .._runtime.arrays import ZoneArray
from .._runtime.side_by_side import side_by_side
from .._runtime.tracker import Tracker

# A gain in risk of this share, over the root of the number of periods, is as likely chance as not, and earns half.
_CHANCE = 0.1


def from_prior(panel: Panel, problem: Problem, fit: FirstFit, ramp: Ramp, tracker: Tracker) -> Design:
    def prior_for(part: Panel, index: Index) -> Contracts:
        spread = part.losses.deviation if part.has_outcomes else np.full(len(part.zones), index.gain.mean())
        return ramp.contracts(part, problem, index.predict(part.weather), spread)

    def unseen_payouts(number: int, fold: Fold, index: Index) -> list[ZoneArray]:
        part, predicted = panel.only(fold.train), index.predict(replace(panel.weather))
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
    exact = projected(panel, problem, contracts, fit.index.predict(panel.weather), withdraws=False)
    return Design(fit.index, exact.contracts, panel.zone_of_site, {"local_contract_share": share}, score=exact.score)


def _mixed(prior: Contracts, fitted: Contracts, share: float) -> Contracts:
    """Each term lies between the two. Where one of them has no cover, only the limit does."""
    weights = np.array([(1 - share) * (prior.slope > 0), share * (fitted.slope > 0)])
    ends = np.nan_to_num([[each.trigger, each.exit] for each in (prior, fitted)], posinf=0.0, neginf=0.0)
    trigger, exit = ratio(np.sum(weights[:, None] * ends, axis=0), weights.sum(axis=0))
    return between(trigger, exit, np.sum(weights * [prior.cap, fitted.cap], axis=0))
