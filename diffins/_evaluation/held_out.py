"""Each period's payouts under the design that was trained without it, and the back-test of its quoted premiums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._common.arrays import Array, ratio
from .._common.errors import InputError, Minor, Serious, count
from .._common.tracker import Tracker
from .._data.clusters import clustered
from .._data.detrending import chosen_trend, detrended
from .._data.device_panel import exposed
from .._data.panel import Panel
from .._data.splits import Fold, held_out_folds, resampled_weights
from .._data.weather import WeatherBlock
from .._job_settings import Settings
from .._methods.learned import LearnedMethod
from .._model import Design, Index, Problem
from .._model.prices import Price
from .._model.score import interval, score
from .._runtime import ByCell, ZoneArray, exactly_over_zones
from .._runtime.side_by_side import side_by_side


@dataclass(frozen=True)
class HeldOut:
    panel: Panel  # the held-out cells alone, each with its own fold's yield trend and reinsurance layer
    fold: np.ndarray  # (periods,), −1 where never held out
    predicted: ZoneArray
    payout: ZoneArray
    quoted: ZoneArray  # the premium that training set
    details: list[dict]  # what each fold's method chose
    rival: "HeldOut | None" = None  # of the designs' own


def fit_and_hold_out(
    panel: Panel,
    settings: Settings,
    tracker: Tracker,
    notes: list[str],
    designer: Callable[[Panel, Problem, Tracker], Design] | None = None,
    and_all_periods: bool = True,
) -> tuple[list[Design], HeldOut | None]:
    """Design for the settings on all periods and in each fold, and pay each fold's held-out periods."""
    has_rival = and_all_periods and settings.is_sheet and isinstance(settings.designer, LearnedMethod)

    def designs(part: Panel, _: Sequence[Problem], own: Tracker) -> list[Design]:
        design = (designer or settings.designer.design)(part, settings.problem, own)
        return [design, design.rival] if has_rival and design.rival else [design]

    fits = fit_folds(panel, settings, [settings.problem] * (1 + has_rival), tracker, notes, designs, and_all_periods)
    held = replace(fits.held[0], rival=fits.held[1] if has_rival else None) if fits.held else None
    return fits.designs[:1], held


def protection_by_sites(panel: Panel, settings: Settings, held: HeldOut, tracker: Tracker) -> list[dict[str, float]]:
    """Design and hold out again with fewer sites and with more. Each premium includes the cost of its own."""
    chosen, most = settings.predictor.sites, len(panel.measured_sites.zones)  # type: ignore[attr-defined]
    counts = sorted({min(max(round(chosen * factor), 1), most) for factor in (0.25, 0.5, 2, 4)} - {chosen})
    problems = [settings.at({"predictor.sites": sites}).problem for sites in counts]
    own, method = tracker.auxiliary("other numbers of sites"), settings.designer
    others = fit_folds(panel, settings, problems, replace(own, store=None), [], method.design_together, False).held
    rows = []
    for sites, problem, each in zip([chosen, *counts], [settings.problem, *problems], [held, *others], strict=True):
        found = score(each.panel, each.payout, problem)
        premium, measuring = (float(each.panel.weighted(x)) for x in (found.price.premium, found.price.measuring))
        rows.append(
            {"sites": sites, "risk_reduction": found.risk_reduction, "mean_premium": premium, "measuring": measuring}
        )
    return sorted(rows, key=lambda row: row["sites"])


class Fits(NamedTuple):
    """For each problem."""

    designs: list[Design]  # on all periods
    held: list[HeldOut]  # none where nothing can be held out


class _Trained(NamedTuple):
    own: Panel  # all periods, under the trends of the fold's training periods
    has_history: np.ndarray  # (zones, units)
    designs: list[Design]
    quotes: list[Price]


def fit_folds(
    panel: Panel,
    settings: Settings,
    problems: Sequence[Problem],
    tracker: Tracker,
    notes: list[str],
    designer: Callable[[Panel, Sequence[Problem], Tracker], list[Design]],
    and_all_periods: bool = True,
) -> Fits:
    """The folds are those of `settings`. All the fits run side by side."""
    wanted = settings.evaluate
    folds = held_out_folds(panel, wanted)
    if not wanted.test and wanted.split != "leave_one_out" and len(folds) < wanted.folds:
        notes.append(
            Minor(f"The periods allow only {count(len(folds), 'held-out fold')} of the {wanted.folds} asked for.")
        )

    def on_fold(number: int, fold: Fold) -> _Trained | None:
        own = replace(panel, trend=chosen_trend(panel, fold.train, settings.data.trend))
        own = detrended(own, fold.train, settings.data.detrend)
        own = own.with_trends_of(fold.train)
        training = own.only(fold.train, own.loss)
        if not training.total_exposure > 0:
            return None
        has_history = training.by_site(1.0 * training.tally.has_rows)[panel.site] > 0
        try:
            training = clustered(training, settings.data.clusters, settings.seed)
            designs = designer(training, problems, tracker.within(f"fold {number + 1} of {len(folds)}"))
        except InputError as error:
            raise InputError(f"On the training periods of fold {number + 1}: {error}") from None
        quotes = [
            design.score.price if design.score else problem.pricer.price(training, design.apply(training.weather)[1])
            for problem, design in zip(problems, designs, strict=True)
        ]
        return _Trained(own, has_history, [replace(design, predicted=None) for design in designs], quotes)

    on_all_periods = partial(designer, panel, problems, tracker.within("all periods"))
    tasks: list[Any] = [on_all_periods] * and_all_periods + [partial(on_fold, *each) for each in enumerate(folds)]
    # A sweep's own settings are the longer axis.
    in_turn = tracker.in_turn or not settings.designer.runs_beside_others or len(problems) > len(tasks)
    results = side_by_side(panel.blocks, tasks, in_turn)
    designs = next(results) if and_all_periods else []
    return Fits(designs, _held_out(panel, folds, results, len(problems), notes))


def _held_out(
    panel: Panel, folds: list[Fold], results: Iterator[_Trained | None], problems: int, notes: list[str]
) -> list[HeldOut]:
    # Each array starts as any of its shape: a cell is filled in once it is scored, and is otherwise set to 0.
    so_far: list[Any] = [(panel.observed, *[panel.loss] * 4)] * problems
    fold_of, layers = np.full(len(panel.periods), -1), np.zeros((problems, 2, len(panel.periods)))
    seasons = panel.season_flags if panel.yields is not None and panel.seasons else None  # each needs its own trend
    details = []
    for number, (fold, trained) in enumerate(zip(folds, results, strict=True)):
        if trained is None:
            continue
        details.append([design.details for design in trained.designs])
        earlier, fold_of[fold.test] = fold_of >= 0, number
        for position, (design, quote) in enumerate(zip(trained.designs, trained.quotes, strict=True)):
            layers[position][:, fold.test], zone = quote.layer, design.zone_of_site[panel.site]
            weather, tables, rest = design.index.arguments(trained.own.weather)
            own = trained.own.loss, trained.has_history, design.contracts.take(zone), quote.premium[zone]
            so_far[position] = _with_fold(
                panel.blocks, panel.observed, so_far[position], weather, tables, own,
                rest=rest, fold=fold, earlier=earlier, seasons=seasons,
            )  # fmt: skip
    if not details:
        return []
    held = replace(
        panel, observed=so_far[0][0], loss=so_far[0][1], yields=None, series=None, has_weather=None, has_untested=False
    )
    if skipped_rows := int(np.sum(panel.tally.has_outcomes * (fold_of >= 0) - held.tally.has_outcomes)):
        notes.append(f"Not scored, as their zone has no training period: {count(skipped_rows, 'held-out row')}.")
    if not held.total_exposure > 0:
        return []
    return [
        HeldOut(replace(held, layer=layer), fold_of, cells[2], cells[3], cells[4], list(chosen))
        for layer, cells, chosen in zip(layers, so_far, zip(*details, strict=True), strict=True)
    ]


@exactly_over_zones
def _with_fold(
    _: None, observed: Array, so_far: tuple, weather: WeatherBlock, tables: Index, own: tuple,
    *, rest: Index, fold: Fold, earlier: Array, seasons: Array | None,
) -> ByCell:  # fmt: skip
    """The scored cells of all folds so far, with their losses, predictions, payouts and quotes."""
    loss, has_history, contracts, quoted = own
    cells = observed & fold.test & has_history[..., None]
    if seasons is not None:
        cells &= ((1.0 * (observed & fold.train).any(axis=1)) @ seasons @ seasons.T > 0)[:, None]
    predicted = eqx.combine(tables, rest).of_block(weather)
    values = zip((loss, predicted, contracts.payout(predicted), quoted[..., None]), so_far[1:], strict=True)
    filled = cells | (so_far[0] & earlier), *(jnp.where(cells, new, old * earlier) for new, old in values)
    return ByCell(filled)


_FEWEST_PERIODS = 5  # fewer resample to much the same, which would look like certainty


def back_test(held: HeldOut) -> pd.DataFrame:
    """Give a row for each held-out period, in the unit of the exposure. Its index is the period's number."""
    panel = held.panel
    premium, claims = (panel.total_exposure * exposed(panel, cells) for cells in (held.quoted, held.payout))
    rows = pd.DataFrame({"period": panel.periods, "premium": premium, "claims": claims})[panel.portfolio_weight > 0]
    return rows.assign(
        loss_ratio=rows["claims"] / rows["premium"].where(rows["premium"] > 0),
        running_result=(rows["premium"] - rows["claims"]).cumsum(),
    )


def loss_ratio(held: HeldOut, settings: Settings) -> dict[str, Any]:
    """Give the claims over the quoted premiums of all periods, with an interval from resamples of those.

    The fall in risk is at a premium that is set with hindsight, which hides a quote that was too low.
    """
    rows, panel = back_test(held), held.panel
    weights = np.vstack([panel.period_weight, resampled_weights(panel, settings.evaluate.resamples, settings.seed)])
    whole, *resampled = ratio(*(weights[:, rows.index] @ rows[name].to_numpy() for name in ("claims", "premium")))
    low, high = interval(np.array(resampled))
    has_failed = panel.independent_periods >= _FEWEST_PERIODS and low > 1 - settings.pricing.expenses
    return {"loss_ratio": float(whole), "loss_ratio_low": low, "loss_ratio_high": high, "quote_failed": has_failed}


def failed_quote(held: dict[str, Any]) -> str:
    return Serious(
        f"The quoted premium did not cover the claims. Held out, they came to {held['loss_ratio']:.0%} of it, which is "
        "beyond chance. Look for a drift in the back-test, and train on later periods or raise the price."
    )
