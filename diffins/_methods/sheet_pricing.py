"""From a written sheet to a design whose premiums keep their limits, and the method that does no more."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax
import numpy as np

from .._common.errors import InputError, count, listing
from .._common.rounding import to_multiple
from .._common.tracker import Tracker
from .._data.panel import Panel
from .._model import Design, Problem
from .._model.contracts import beyond_franchise, loss_unit_of
from .._model.covers.payouts import EachEvent
from .._model.projection import projected
from .._model.score import score
from .._model.sheet.sheet import Sheet, by_season, harm_percentiles
from .._model.sheet.smooth import Rounding, drafted
from .._runtime import fetch
from .base import AbstractMethod

# The usual way to set a cover by hand: it starts in one season of seven, and is whole in the worst of a hundred.
_STRIKE, _EXIT = 0.85, 0.99
_LIMIT = 3.0  # of each such cover, in loss spreads, where no premium limit lowers it
_MOST_ROUNDS = 60
_FURTHEST, _HALVINGS = 4.0, 7  # in spreads: how far a strike may move to keep a limit on frequency, and how finely


def as_given(panel: Panel, problem: Problem) -> Sheet:
    sheet = problem.sheet.on(panel, problem.contract.cap)
    return replace(sheet, franchise=np.maximum(sheet.franchise, problem.contract.min_payout))


def priced(panel: Panel, problem: Problem, sheet: Sheet, quote_factor: float = 1.0) -> Design:
    assert panel.layout is not None
    design = sheet.design(panel, quote_factor)
    details = {"covers": sheet.typical(panel.layout)} | ({"quote_factor": quote_factor} if quote_factor != 1 else {})
    return replace(design, details=details, score=score(panel, design.apply(panel.weather)[1], problem))


def _totals_under(sheet: Sheet, panel: Panel) -> Callable[[Sheet], np.ndarray]:
    """Make the function that gives each zone's payout by period, under these covers with other strikes and limits."""
    values = by_season(sheet.values(panel.weather), panel, count := len(sheet.kept))

    def totals(trial: Sheet) -> np.ndarray:
        if any(isinstance(cover.steps.payout, EachEvent) for cover in trial.kept):  # one value cannot tell those
            return trial.total(np.nan_to_num(by_season(trial.features(panel.weather), panel, count)))
        own: list = [(cover.steps.payout, trial.of_cover(n, panel.site[:, :1])) for n, cover in enumerate(trial.kept)]
        paid = np.stack([payout.paid(values[..., n], terms) for n, (payout, terms) in enumerate(own)], axis=-1)
        return trial.total(np.nan_to_num(paid))

    return totals


def _way_to_move(frequency: np.ndarray, panel: Panel, problem: Problem) -> np.ndarray:
    """Give 1 where a zone is paid too often, −1 where too seldom, and else 0."""
    is_seldom = (frequency < problem.contract.min_frequency) & panel.record.known
    return 1.0 * (frequency > problem.contract.max_frequency) - is_seldom


def within_frequency(panel: Panel, problem: Problem, sheet: Sheet, rounding: Rounding) -> Sheet:
    """Keep the limits on frequency, if any terms can.

    A zone that is paid too often first has its franchise raised, which takes only from its mildest seasons. Where that
    is not enough, or it is paid too seldom, all its free strikes move alike by the least that is.
    """
    if not (problem.contract.limits_frequency and sheet.kept):
        return sheet
    totals, chance = _totals_under(sheet, panel), panel.record.weight.sum(axis=1)
    money, least = rounding.money / sheet.sum_insured, rounding.start.franchise

    def with_franchise(trial: Sheet) -> tuple[Sheet, np.ndarray]:
        paid = totals(replace(trial, franchise=least))
        order = np.argsort(-paid, axis=1)
        is_extra = np.cumsum(np.take_along_axis(chance, order, 1), axis=1).round(12) > problem.contract.max_frequency
        extra = np.max(np.take_along_axis(paid, order, 1) * is_extra, axis=1)  # the largest that must go unpaid
        raised = (extra > 0) * to_multiple(extra * (1 + 1e-3), money, np.ceil)
        most = to_multiple(trial.most_franchise * trial.cap, money, np.floor)
        franchise = np.maximum(np.minimum(raised, most), least)
        frequency = np.vecdot(chance, beyond_franchise(paid, franchise[:, None]) > 0)
        return replace(trial, franchise=franchise), _way_to_move(frequency.round(12), panel, problem)

    def moved(spreads: np.ndarray) -> tuple[Sheet, np.ndarray]:
        new = rounding.written(rounding.later(sheet, (way * spreads)[:, None])).terms
        return with_franchise(sheet.with_terms(**jax.tree.map(partial(np.where, way[:, None] != 0), new, sheet.terms)))

    sheet, way = with_franchise(sheet)
    too_little, enough = np.zeros(len(way)), np.full(len(way), _FURTHEST)
    for _ in range(_HALVINGS * way.any()):
        middle = (too_little + enough) / 2
        too_little, enough = np.where(moved(middle)[1] != way, (too_little, middle), (middle, enough))
    return moved(enough)[0] if way.any() else sheet


def within_limits(panel: Panel, problem: Problem, sheet: Sheet, rounding: Rounding, quote_factor: float = 1.0) -> Sheet:
    """Rounded terms move the capital that all zones share, so they are lowered until no limit is passed."""
    insured = panel.insured
    of_premiums = problem.changed(contract={"min_frequency": 0, "max_frequency": 1, "min_payout": 0})
    for number in range(_MOST_ROUNDS):
        design = (sheet := within_frequency(panel, problem, sheet, rounding)).design(panel, quote_factor)
        exact = projected(insured, of_premiums, design.contracts, design.index.predict(panel.weather), withdraws=False)
        factor = np.where(design.contracts.slope > 0, fetch(exact.contracts.slope), 1.0)[panel.zone_of_site]
        if (factor == 1).all():
            break
        sheet, before = rounding.cheaper(sheet, factor ** (1 + number // 4)), sheet
        if all(map(np.array_equal, *map(jax.tree.leaves, (before, sheet)))):
            break
    zones, rules = np.array(panel.sites), problem.contract
    if (factor < 1).any():
        held = "pinned terms" + " and contract.min_frequency" * (rules.min_frequency > 0)
        raise InputError(
            f"The sheet's {held} cost more than pricing.max_premium or pricing.budget allows in "
            f"{count(int(np.sum(factor < 1)), 'zone')}: {listing(zones[factor < 1])}. Raise that limit or set it to "
            "null, or pin fewer terms."
        )
    if (is_stuck := _way_to_move(fetch(exact.score.price.frequency).round(12), panel, problem) != 0).any():
        raise InputError(
            f"No strikes pay at least contract.min_frequency={rules.min_frequency:g} and at most "
            f"contract.max_frequency={rules.max_frequency:g} of the time in {count(int(is_stuck.sum()), 'zone')}: "
            f"{listing(zones[is_stuck])}. Widen the limits, or pin fewer strikes."
        )
    return sheet


def at_percentiles(panel: Panel, problem: Problem, covers: Sheet) -> Design:
    """The same covers with no training: each zone's strikes and exits are percentiles, and its limits are equal."""
    if not covers.kept:
        return priced(panel, problem, covers)
    draft, spread = drafted(covers, panel), loss_unit_of(panel)
    strike, exit = (harm_percentiles(covers, panel, share) for share in (_STRIKE, _EXIT))
    limit = min(_LIMIT * spread, problem.contract.cap) * (exit != strike)
    exit = np.where(exit != strike, exit, strike + covers.signs * draft.spread)
    cap = np.minimum(limit.sum(axis=1), problem.contract.cap)
    sheet = replace(covers.with_terms(strike=strike, exit=exit, limit=limit), cap=cap)
    rounding = Rounding.of(replace(draft, sheet=sheet), spread)
    return priced(panel, problem, within_limits(panel, problem, rounding.written(sheet), rounding))


class AsWritten(AbstractMethod):
    """A term sheet that is given, priced and scored as it stands."""

    name = "as_written"
    label = "A sheet as it is written"

    needs_outcomes: ClassVar[bool] = False
    makes_sheets: ClassVar[bool] = True
    alters_sheets: ClassVar[bool] = False

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        return priced(panel, problem, as_given(panel, problem), problem.sheet.quote_factor)

    def requirements(self) -> dict[str, float | None]:
        of_frequency = {"contract.min_frequency": 0.0, "contract.max_frequency": 1.0}
        return {"pricing.max_premium": None, "pricing.budget": None} | of_frequency

    def unsupported(self, problem: Problem) -> list[str]:
        return ["a contract without sheet="] * (problem.sheet is None)

    def unused(self, problem: Problem) -> set[str]:
        keys = self.keys_of_the_predictor(problem) | {"predictor.covers", *self.requirements()}
        return keys | super().unused(problem)

    def check(self, problem: Problem) -> None:
        if problem.sheet is None:
            raise InputError("method=as_written prices a term sheet. Name its file with sheet=.")
