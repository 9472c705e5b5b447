"""From trained terms to those that a person would write. A pinned term is never touched."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._common.arrays import ratio
from ..._common.rounding import round_step, to_digits, to_multiple
from ..._reading.layout import DRY_RUN, Layout
from ..covers.written import within_seasons
from .sheet import Sheet
from .smooth import SheetDraft


def with_whole_windows(draft: SheetDraft, layout: Layout, sites: list[str]) -> SheetDraft:
    """And with round daily thresholds."""
    sheet = draft.sheet
    first, last = np.round(sheet.terms.first).astype(int), np.round(sheet.terms.last).astype(int)
    first, last = within_seasons(np.minimum(first, last), last, layout, sites)
    is_length = np.array([cover.measure == "wettest days" for cover in sheet.kept])
    is_whole = is_length | [layout.variables[cover.variable] == DRY_RUN for cover in sheet.kept]
    threshold = to_multiple(sheet.terms.threshold, np.where(is_whole, 1, round_step(draft.daily_spread / 8)))
    threshold = np.where(is_length, threshold.clip(1, last - first + 1), threshold)
    threshold = np.where(draft.free_thresholds, threshold, sheet.terms.threshold)
    return replace(draft, sheet=sheet.with_terms(first=first, last=last, threshold=threshold))


@dataclass(frozen=True)
class Rounding:
    """The steps that strikes, exits and limits are multiples of."""

    draft: SheetDraft  # where training started. Its rates and lengths are kept where they are pinned
    step: np.ndarray  # (covers,)
    money: float  # in the sheet's currency

    # An exit lies at most this many spreads beyond the zone's worst season on record.
    reach: ClassVar[float] = 1.0

    @classmethod
    def of(cls, draft: SheetDraft, loss_spread: float) -> "Rounding":
        sheet, step = draft.sheet, round_step(np.median(draft.spread, axis=0) / 8)
        step = np.where([cover.kind.counts_days for cover in sheet.kept], np.maximum(step, 1), step)
        return cls(draft, step, float(round_step(loss_spread * sheet.sum_insured / 50)))

    @property
    def start(self) -> Sheet:
        return self.draft.sheet

    def written(self, sheet: Sheet) -> Sheet:
        terms = sheet.terms  # a zone's own scale may have taken a rate past its bound
        most = np.where(terms.exit != terms.strike, self.draft.most_rate * np.abs(terms.exit - terms.strike), np.inf)
        sheet = sheet.with_terms(limit=np.minimum(terms.limit, most))
        sheet = _within_reach(sheet, self.draft.worst + self.reach * self.draft.spread, self.draft.spread)
        sheet = self._with_levels(sheet, *(to_multiple(x, self.step) for x in (sheet.terms.strike, sheet.terms.exit)))
        return self._with_amounts(sheet, np.ones(len(sheet.cap)), np.round)

    def cheaper(self, sheet: Sheet, factor: np.ndarray) -> Sheet:
        """Each site's limits and cap times its `factor`. A cover whose limit cannot fall starts later instead."""
        later = sheet.signs * to_multiple((1 - factor[:, None]) * self.draft.spread / 4, self.step, np.ceil)
        moved = self._with_levels(sheet, sheet.terms.strike + later, sheet.terms.exit + later).terms
        moves = ~sheet.scalable & (later != 0)
        sheet = sheet.with_terms(
            strike=np.where(moves, moved.strike, sheet.terms.strike), exit=np.where(moves, moved.exit, sheet.terms.exit)
        )
        return self._with_amounts(sheet, factor, np.floor)

    def _with_levels(self, sheet: Sheet, strike: np.ndarray, exit: np.ndarray) -> Sheet:
        start, signs, pinned = self.start.terms, sheet.signs, sheet.is_pinned
        span = start.exit - start.strike
        keeps_span = (span == 0) | pinned("rate") & pinned("limit")
        is_fixed = pinned("strike") | pinned("exit") & keeps_span
        latest = np.where(pinned("exit"), signs * start.exit - np.minimum(self.step, np.abs(span)), np.inf)
        strike = np.where(is_fixed, start.strike, to_digits(signs * np.minimum(signs * strike, latest)))
        exit = to_digits(
            np.where(keeps_span, strike + span, signs * np.maximum(signs * exit, signs * strike + self.step))
        )
        return sheet.with_terms(strike=strike, exit=np.where(pinned("exit"), start.exit, exit))

    def _with_amounts(self, sheet: Sheet, factor: np.ndarray, rounding: Callable) -> Sheet:
        start, terms, insured = self.start.terms, sheet.terms, sheet.sum_insured

        def in_money(shares: np.ndarray, factor: np.ndarray) -> np.ndarray:
            is_left = (factor == 1) & (rounding is np.floor)
            return np.where(is_left, shares, to_multiple(shares * factor * insured, self.money, rounding) / insured)

        at_rate = to_digits(insured * start.limit * ratio(terms.exit - terms.strike, start.exit - start.strike))
        fixed = np.where(sheet.is_pinned("limit") | (start.exit == start.strike), start.limit, at_rate / insured)
        limit = np.where(sheet.scalable, in_money(terms.limit, factor[:, None]), fixed)
        # Lowering the cap would lower what a pinned limit pays.
        scale = factor if sheet.scalable.all() else np.ones_like(factor)
        cap = self.start.cap if sheet.is_cap_pinned else in_money(sheet.cap, scale)
        least = np.minimum(self.start.cap, np.max(limit * sheet.is_pinned("limit"), axis=1, initial=0.0))
        return replace(sheet.with_terms(limit=limit), cap=np.maximum(cap, least))


def _within_reach(sheet: Sheet, furthest: np.ndarray, spread: np.ndarray) -> Sheet:
    """A limit above the cap, or an exit that no weather reaches, would promise what is never paid. The rate stays."""
    terms, is_free = sheet.terms, sheet.scalable & ~sheet.is_pinned("exit")
    has_floor = np.array([cover.measure != "mean" for cover in sheet.kept], bool)
    strike = np.where(has_floor & ~sheet.is_pinned("strike"), terms.strike.clip(0), terms.strike)
    span, room = terms.exit - terms.strike, np.maximum(furthest - sheet.signs * strike, spread)
    room = np.where(has_floor & (span < 0), np.minimum(room, strike), room)
    reached = np.where(span != 0, ratio(room, np.abs(span)).clip(None, 1), 1.0)
    share = np.where(is_free, np.minimum(reached, ratio(sheet.cap[:, None], terms.limit)), 1.0)
    cap = sheet.cap if sheet.is_cap_pinned else np.minimum(sheet.cap, np.sum(share * terms.limit, axis=1))
    return replace(sheet.with_terms(strike=strike, exit=strike + share * span, limit=share * terms.limit), cap=cap)
