"""The held-out figures that the field uses, for each zone and in total."""

import itertools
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
from .._model.score import Score, fall, score, score_contracts, zone_risk
from .._runtime.tracker import Tracker
from .held_out import HeldOut
from .welfare import welfare

INTERVAL = (0.025, 0.975)
_DEEP_TAIL = 0.05
_LOSS_BANDS = (0.0, 0.1, 0.2, 0.3, 0.5)  # as shares of a total loss
_PERFECT_INDEX_STEPS = 200  # with no basis risk, a well-behaved objective needs far fewer than free contracts get
Figures = tuple[dict[str, Any], dict[str, Any]]  # for each zone, and in total


def quality(held: HeldOut, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    panel, payouts = held.panel, held.payout
    parts = (
        intervals(panel, payouts, result, settings, tracker),
        welfare(panel, payouts, result.price.premium, settings.measure),
        _other_yardsticks(held, result, settings),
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
    verdict[:-1][np.count_nonzero(panel.by_group(panel.weight.sum(axis=1)), axis=-1) < 3] = "unclear"
    verdict[-1:][np.count_nonzero(panel.by_group(panel.portfolio_weight)) < 3] = "unclear"
    zones = {
        "risk_reduction": fall(result.risk_before, result.risk_after),
        "risk_reduction_low": low[:-1],
        "risk_reduction_high": high[:-1],
        "verdict": verdict[:-1],
    }
    total = {"risk_reduction_low": float(low[-1]), "risk_reduction_high": float(high[-1]), "verdict": str(verdict[-1])}
    counts = {"zones_helped": "helps", "zones_harmed": "harms", "zones_unclear": "unclear"}
    return zones, total | {key: int(np.sum(panel.known & (verdict[:-1] == word))) for key, word in counts.items()}


def _other_yardsticks(held: HeldOut, result: Score, settings: Settings) -> Figures:
    """The same payouts judged in a deeper tail, at the price that was quoted, and by the size of the loss."""
    panel, share = held.panel, held.panel.exposure_share
    deep = score(panel, held.payout, settings.replace(objective={"tail": _DEEP_TAIL}))
    as_quoted = settings.objective.combined(panel, zone_risk(panel, panel.loss + held.quoted - held.payout, settings))
    weight, cells = panel.weight * share[:, None, None], (panel.loss, held.payout)
    edges = [None, *(max(settings.contract.cap, 1.0) * edge for edge in _LOSS_BANDS), None]
    bands = []
    for above, up_to in itertools.pairwise(edges):
        inside = weight * (above is None or panel.loss > above) * (up_to is None or panel.loss <= up_to)
        if (chance := float(inside.sum())) > 0:
            loss, payout = (float(np.sum(inside * values)) / chance for values in cells)
            bands.append({"above": above, "up_to": up_to, "chance": chance, "mean_loss": loss, "mean_payout": payout})
    # Within zones, since that each zone's mean loss is known says nothing of the index.
    departure = held.predicted - panel.zone_mean(held.predicted)[:, None, None]
    return {}, {
        "risk_reduction_at_tail_0.05": deep.risk_reduction,
        "risk_reduction_at_quote": float(fall(np.asarray(result.objective_before), np.asarray(as_quoted))),
        "payout_by_loss": bands,
        "calibration_slope": float(ratio(np.sum(weight * departure * panel.loss), np.sum(weight * departure**2))),
    }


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
