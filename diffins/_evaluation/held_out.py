"""Each period's payouts under the design that was trained without it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array
from .._common.errors import InputError, count
from .._data.clusters import clustered
from .._data.panel import Panel
from .._data.splits import Fold, held_out_folds
from .._data.trend_choice import chosen_trend
from .._data.weather_trend import detrended
from .._methods.selection import Designer
from .._methods.settings import Settings
from .._model.design import Design
from .._model.problem import Problem
from .._runtime.blocks import ZoneArray
from .._runtime.passes import OnDevice, Summed, exactly_over_zones
from .._runtime.tracker import Tracker


@dataclass(frozen=True)
class HeldOut:
    panel: Panel  # the held-out cells alone, each with its own fold's yield trend and reinsurance layer
    fold: np.ndarray  # (periods,), −1 where never held out
    predicted: ZoneArray
    payout: ZoneArray
    quoted: ZoneArray  # the premium that training set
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
    folds = held_out_folds(panel, wanted)
    if not wanted.test and wanted.split != "leave_one_out" and len(folds) < wanted.folds:
        notes.append(f"The periods allow only {count(len(folds), 'held-out fold')} of the {wanted.folds} asked for.")
    if not folds:
        return []
    # Each array starts as any of its shape: a cell is filled in once it is scored, and is otherwise set to 0.
    scored, loss, results = panel.observed, panel.loss, [(panel.loss,) * 3] * len(problems)
    fold_of, layers = np.full(len(panel.periods), -1), np.zeros((len(problems), 2, len(panel.periods)))
    details: list[list[dict]] = []
    skipped = 0
    for number, fold in enumerate(folds):
        own = replace(panel, trend=chosen_trend(panel, fold.train, settings.data.trend))
        own = detrended(own, fold.train, settings.data.detrend)
        training = own.only(fold.train)
        if not training.total_exposure > 0:
            continue
        has_history = training.by_site(1.0 * training.tally.has_rows)[panel.site] > 0
        try:
            training = clustered(training, settings.data.clusters, settings.seed)
            designs = designer(training, problems, tracker.within(f"fold {number + 1} of {len(folds)}"))
        except InputError as error:
            raise InputError(f"On the training periods of fold {number + 1}: {error}") from None
        details.append([design.details for design in designs])
        earlier, fold_of[fold.test] = fold_of >= 0, number
        # A season needs its own yield trend.
        seasons = panel.season_flags if panel.yields is not None and panel.seasons else None
        cells, scored, loss, lacking = _scored(
            panel.observed, has_history, scored, loss, own.losses_by_trend_of(fold.train),
            fold=fold, earlier=earlier, seasons=seasons,
        )  # fmt: skip
        skipped += int(lacking)
        for position, (problem, design) in enumerate(zip(problems, designs, strict=True)):
            predicted, payouts = design.apply(own.weather)
            quote = problem.pricer.price(
                training, design.apply(training.weather)[1] if settings.data.clusters else payouts
            )
            layers[position][:, fold.test] = quote.layer
            quoted = quote.premium[design.zone_of_site[panel.site], None]
            results[position] = _filled_in(cells, results[position], (predicted, payouts, quoted), earlier=earlier)
    if skipped:
        notes.append(f"Not scored, as their zone has no training period: {count(skipped, 'held-out row')}.")
    held = replace(panel, observed=scored, loss=loss, yields=None, series=None, has_weather=None)
    if not details or not held.total_exposure > 0:
        return []
    return [
        HeldOut(replace(held, layer=layer), fold_of, *result, list(chosen))
        for layer, result, chosen in zip(layers, results, zip(*details, strict=True), strict=True)
    ]


@exactly_over_zones
def _scored(
    observed: Array, has_history: Array, scored: Array, loss: Array, own_loss: Array,
    *, fold: Fold, earlier: Array, seasons: Array | None,
) -> tuple:  # fmt: skip
    """This fold's scored cells, those of all folds so far with their losses, and how many cells cannot be scored."""
    cells = observed & fold.test & has_history[..., None]
    if seasons is not None:
        cells &= ((1.0 * (observed & fold.train).any(axis=1)) @ seasons @ seasons.T > 0)[:, None]
    so_far = cells | (scored & earlier), jnp.where(cells, own_loss, loss * earlier)
    return OnDevice(cells), *map(OnDevice, so_far), Summed(jnp.sum(observed & fold.test & ~cells))


@exactly_over_zones
def _filled_in(cells: Array, so_far: tuple, own: tuple, *, earlier: Array) -> OnDevice:
    return OnDevice(tuple(jnp.where(cells, new, old * earlier) for old, new in zip(so_far, own, strict=True)))
