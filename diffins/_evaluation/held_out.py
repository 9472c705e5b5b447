"""Each period's payouts under the design that was trained without it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common.errors import InputError, count
from .._data.clusters import clustered
from .._data.panel import Panel
from .._data.splits import split
from .._methods.selection import Designer
from .._methods.settings import Settings
from .._model.design import Design
from .._model.problem import Problem
from .._runtime.tracker import Tracker


@dataclass(frozen=True)
class HeldOut:
    panel: Panel  # the held-out cells alone, each with its own fold's yield trend and reinsurance layer
    fold: np.ndarray  # (periods,), −1 where never held out
    predicted: np.ndarray
    payout: np.ndarray
    quoted: np.ndarray  # the premium that training set
    details: list[dict]  # what each fold's method chose


def hold_out(
    panel: Panel, settings: Settings, tracker: Tracker, notes: list[str], designer: Designer | None = None
) -> HeldOut | None:
    design = designer or settings.method.design
    found = hold_out_each(
        panel, settings, [settings], tracker, notes, lambda part, _, own: [design(part, settings, own)]
    )
    return found[0] if found else None


def hold_out_each(
    panel: Panel,
    settings: Settings,
    problems: Sequence[Problem],
    tracker: Tracker,
    notes: list[str],
    designer: Callable[[Panel, Sequence[Problem], Tracker], list[Design]],
) -> list[HeldOut]:
    """One result for each problem, all on the folds of `settings`, or none where nothing can be held out."""
    wanted = settings.evaluate
    folds = split(np.where(panel.period_weight > 0, panel.group, -1), wanted.split, wanted.folds)
    if wanted.split != "leave_one_out" and len(folds) < wanted.folds:
        notes.append(f"The periods allow only {count(len(folds), 'held-out fold')} of the {wanted.folds} asked for.")
    if not folds:
        return []
    loss, results = np.zeros(panel.loss.shape), np.zeros((len(problems), 3, *panel.loss.shape))
    scored, fold_of = np.zeros_like(panel.observed), np.full(len(panel.periods), -1)
    layers = np.zeros((len(problems), 2, len(panel.periods)))
    details: list[list[dict]] = []
    for number, fold in enumerate(folds):
        training = panel.only(fold.train)
        if not training.exposure.sum() > 0:
            continue
        try:
            training = clustered(training, settings.data.clusters, settings.seed)
            designs = designer(training, problems, tracker.within(f"fold {number + 1} of {len(folds)}"))
        except InputError as error:
            raise InputError(f"On the training periods of fold {number + 1}: {error}") from None
        has_history = np.isin(panel.site, training.site[training.observed.any(axis=-1)])
        cells = panel.observed & fold.test & has_history[..., None]
        for season in range(len(panel.seasons)) if panel.yields is not None else ():  # a season needs its own trend
            own = panel.season == season
            cells[..., own] &= (panel.observed & fold.train & own).any(axis=(1, 2))[:, None, None]
        scored |= cells
        details.append([design.details for design in designs])
        fold_of[fold.test] = number
        np.copyto(loss, panel.losses_by_trend_of(fold.train), where=cells)
        for problem, design, result, layer in zip(problems, designs, results, layers, strict=True):
            quote = problem.pricing.price(training, design.apply(training.weather)[1])
            layer[:, fold.test] = quote.layer
            parts = (*design.apply(panel.weather), quote.premium[design.zone_of_site[panel.site], None])
            np.copyto(result, np.broadcast_arrays(*parts), where=cells)
    if skipped := int(np.sum(panel.observed & (fold_of >= 0) & ~scored)):
        notes.append(f"Not scored, as their zone has no training period: {count(skipped, 'held-out row')}.")
    held = replace(panel, observed=scored, loss=loss, yields=None, series=None)
    if not held.exposure.sum() > 0:
        return []
    return [
        HeldOut(replace(held, layer=layer), fold_of, predicted, payout, quoted, list(chosen))
        for layer, (predicted, payout, quoted), chosen in zip(layers, results, zip(*details, strict=True), strict=True)
    ]
