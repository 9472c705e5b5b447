"""Each period's payouts under the design that was trained without it."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _methods
from .._clusters import clustered
from .._errors import InputError, count
from .._panel import Panel
from .._score import price
from .._settings import Settings
from .._splits import split
from .._tracker import Tracker


@dataclass(frozen=True)
class HeldOut:
    panel: Panel  # the held-out cells alone, each with its loss by its own fold's trend
    fold: np.ndarray  # (periods,), −1 where never held out
    predicted: np.ndarray
    payout: np.ndarray
    quoted: np.ndarray  # the premium that training set


def hold_out(
    panel: Panel, settings: Settings, tracker: Tracker, notes: list[str], designer: _methods.Designer = _methods.design
) -> HeldOut | None:
    wanted = settings.evaluate
    folds = split(np.where(panel.period_weight > 0, panel.group, -1), wanted.split, wanted.folds)
    if wanted.split != "leave_one_out" and len(folds) < wanted.folds:
        notes.append(f"The periods allow only {count(len(folds), 'held-out fold')} of the {wanted.folds} asked for.")
    if not folds:
        return None
    loss, predicted, payout, quoted = np.zeros((4, *panel.loss.shape))
    scored, fold_of = np.zeros_like(panel.observed), np.full(len(panel.periods), -1)
    for number, fold in enumerate(folds):
        training = panel.only(fold.train)
        if not training.exposure.sum() > 0:
            continue
        try:
            training = clustered(training, settings.data.clusters, settings.seed)
            design = designer(training, settings, tracker.within(f"fold {number + 1} of {len(folds)}"))
        except InputError as error:
            raise InputError(f"On the training periods of fold {number + 1}: {error}") from None
        fold_predicted, fold_payout = design.apply(panel.features, panel.site)
        premium = price(training, design.apply(training.features, training.site)[1], settings.pricing).premium
        has_history = np.isin(panel.site, training.site[training.observed.any(axis=-1)])
        cells = panel.observed & fold.test & has_history[..., None]
        scored |= cells
        fold_of[fold.test] = number
        filled = (
            panel.losses_by_trend_of(fold.train),
            fold_predicted,
            fold_payout,
            premium[design.zone_of_site[panel.site], None],
        )
        for whole, part in zip((loss, predicted, payout, quoted), filled, strict=True):
            np.copyto(whole, part, where=cells)
    if skipped := int(np.sum(panel.observed & (fold_of >= 0) & ~scored)):
        notes.append(f"Not scored, as their zone has no training period: {count(skipped, 'held-out row')}.")
    held = replace(panel, observed=scored, loss=loss, yields=None)
    return HeldOut(held, fold_of, predicted, payout, quoted) if held.exposure.sum() > 0 else None
