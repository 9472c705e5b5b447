"""The held-out figures that the field uses, for each zone and in total."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import measures
from .._common.arithmetic import ratio
from .._data.bootstrap import resampled
from .._data.panel import Panel
from .._methods.learner import fit_on_predictions
from .._methods.settings import Settings
from .._model.score import Score, fall, score, score_contracts
from .._runtime.tracker import Tracker

INTERVAL = (0.025, 0.975)
_PERFECT_INDEX_STEPS = 200  # with no basis risk, a well-behaved objective needs far fewer than free contracts get
Figures = tuple[dict[str, Any], dict[str, Any]]  # for each zone, and in total


def quality(panel: Panel, payouts: np.ndarray, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    parts = (
        intervals(panel, payouts, result, settings, tracker),
        _certainty_equivalent_gain(panel, payouts, result, settings),
        _relative_benefit(panel, result, settings, tracker),
        _basis_risk(panel, payouts, settings),
    )
    zones, total = ({key: value for part in side for key, value in part.items()} for side in zip(*parts, strict=True))
    return zones, total


def _verdicts(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.select([low > 1e-12, high < -1e-12], ["helps", "harms"], "unclear")


def intervals(panel: Panel, payouts: np.ndarray, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    """Each resample is priced afresh. Contracts are not retrained, so this is the doubt in the test, not in the fit."""
    resamples = settings.evaluate.resamples
    falls = np.empty((resamples, len(panel.zones) + 1))
    for number, drawn in enumerate(resampled(panel, resamples, settings.seed)):
        again = score(drawn, payouts, settings)
        falls[number] = [
            *np.where(drawn.known, fall(again.risk_before, again.risk_after), np.nan),
            again.risk_reduction,
        ]
        tracker.within("intervals").progress(number + 1, resamples)
    low, high = np.nan_to_num(pd.DataFrame(falls).quantile(list(INTERVAL)).to_numpy())
    verdict = _verdicts(low, high)
    # One or two periods resample to themselves, which would look like certainty.
    verdict[:-1][panel.weight.any(axis=1).sum(axis=-1) < 3] = "unclear"
    verdict[-1:][np.count_nonzero(panel.portfolio_weight) < 3] = "unclear"
    zones = {
        "risk_reduction": fall(result.risk_before, result.risk_after),
        "risk_reduction_low": low[:-1],
        "risk_reduction_high": high[:-1],
        "verdict": verdict[:-1],
    }
    total = {"risk_reduction_low": float(low[-1]), "risk_reduction_high": float(high[-1]), "verdict": str(verdict[-1])}
    counts = {"zones_helped": "helps", "zones_harmed": "harms", "zones_unclear": "unclear"}
    return zones, total | {key: int(np.sum(panel.known & (verdict[:-1] == word))) for key, word in counts.items()}


def _certainty_equivalent_gain(panel: Panel, payouts: np.ndarray, result: Score, settings: Settings) -> Figures:
    key, wealth = "certainty_equivalent_gain", settings.measure.crra_wealth
    nets = (panel.loss, panel.loss + result.price.premium[:, None, None] - payouts)
    (before, weights), (after, _) = map(panel.samples, nets)
    if wealth is not None and max(before.max(), after.max()) >= wealth:  # undefined, and not what was optimised
        return {key: np.full(len(before), np.nan)}, {key: None}
    aversion = settings.objective.risk_aversion
    gain = np.subtract(
        *(measures.certainty_equivalent_loss(x, aversion, weights, wealth=wealth) for x in (before, after))
    )
    return {key: gain}, {key: float(panel.exposure_share @ gain)}


def _relative_benefit(panel: Panel, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    """The fall in risk as a share of that under an index equal to the loss, with the same prices and limits."""
    panel = replace(panel, layer=None)  # the perfect index buys its own
    contract = settings.contract.replace(pooling=0, min_frequency=0)  # a least frequency could only hold it back
    settles_quickly = not (settings.objective.can_stall or settings.objective.is_minimax)
    plain = settings.replace(contract=contract, optimizer={"steps": _PERFECT_INDEX_STEPS} if settles_quickly else {})
    contracts = fit_on_predictions(panel, plain, panel.loss, tracker.auxiliary("perfect index"))
    perfect = score_contracts(panel, settings, contracts, panel.loss)
    possible = np.maximum(perfect.risk_before - perfect.risk_after, 0.0)
    whole = perfect.objective_before - perfect.objective
    gain = result.objective_before - result.objective
    share = gain / whole if whole > 0 else None if gain else 0.0
    key = "relative_insurance_benefit"
    return {key: ratio(result.risk_before - result.risk_after, possible)}, {key: share}


def _basis_risk(panel: Panel, payouts: np.ndarray, settings: Settings) -> Figures:
    """The share of bad periods that went unpaid, and the share of payouts made in periods no worse than the median."""
    values, weights = panel.samples(panel.loss)
    bad, good = (
        panel.loss > measures.value_at_risk(values, tail, weights)[:, None, None]
        for tail in (settings.objective.tail, 0.5)
    )
    paid, good = payouts > 0, ~good
    events = {"missed_payouts": (bad & ~paid, bad), "false_payouts": (paid & good, paid)}
    chances = {key: np.array([panel.zone_mean(flags) for flags in pair]) for key, pair in events.items()}
    return {k: ratio(*pair) for k, pair in chances.items()}, {
        k: float(ratio(*(pair @ panel.exposure_share))) for k, pair in chances.items()
    }
