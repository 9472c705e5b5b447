"""How sure the held-out fall in risk is, from resamples of whole periods."""

from typing import Any

import numpy as np

from .._common.tracker import Tracker
from .._data.panel import Panel
from .._data.splits import resampled_weights
from .._job_settings import Settings
from .._model.score import Resampled, Score, fall, interval, resampled
from .._runtime import ZoneArray

Figures = tuple[dict[str, Any], dict[str, Any]]  # for each zone, and in total


def intervals(panel: Panel, payouts: ZoneArray, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    tracker.within("intervals").progress(0, 1)
    draws = resampled_weights(panel, settings.evaluate.resamples, settings.seed)
    return verdicts_of(panel, result, resampled(panel, payouts, settings.problem, draws))


def verdicts_of(panel: Panel, result: Score, found: Resampled) -> Figures:
    low, high, (least, most) = found.low, found.high, interval(found.falls)
    # One or two periods resample to themselves, which would look like certainty.
    verdict = np.where(panel.tally.groups < 3, "unclear", _verdicts(low, high))
    overall = "unclear" if panel.independent_periods < 3 else str(_verdicts(least, most))
    zones = {
        "risk_reduction": fall(result.risk_before, result.risk_after),
        "risk_reduction_low": low,
        "risk_reduction_high": high,
        "verdict": verdict,
    }
    total = {"risk_reduction_low": least, "risk_reduction_high": most, "verdict": overall}
    counts = {"zones_helped": "helps", "zones_harmed": "harms", "zones_unclear": "unclear"}
    return zones, total | {key: int(np.sum(panel.known & (verdict == word))) for key, word in counts.items()}


def _verdicts(low: Any, high: Any) -> np.ndarray:
    return np.select([low > 1e-12, high < -1e-12], ["helps", "harms"], "unclear")
