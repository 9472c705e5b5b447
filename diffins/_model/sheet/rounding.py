"""The way back from trained terms to those that a person would write."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._common.arrays import ratio
from ..._common.rounding import round_step, to_digits, to_multiple
from .sheet import Sheet
from .smooth import SheetDraft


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
        step = np.where([cover.steps.value.scale.sort == "days" for cover in sheet.kept], np.maximum(step, 1), step)
        return cls(draft, step, float(round_step(loss_spread * sheet.sum_insured / 50)))

    @property
    def start(self) -> Sheet:
        return self.draft.sheet

    def written(self, sheet: Sheet) -> Sheet:
        # A zone's scale may have taken a rate past its bound.
        span = np.abs(sheet.terms["exit"] - sheet.terms["strike"])
        most = np.where(sheet.is_plain & (span > 0), self.draft.most_rate * span, np.inf)
        sheet = self._within_reach(sheet.with_terms(limit=np.minimum(sheet.terms["limit"], most)))
        levels = {key: to_multiple(sheet.terms[key], self.step) for key in sheet.keys_of("level")}
        return self._with_amounts(self._with_levels(sheet, levels), np.ones(len(sheet.cap)), np.round)

    def later(self, sheet: Sheet, spreads: np.ndarray) -> Sheet:
        """Move the strikes and exits that are free by so many spreads of the value, or a little more."""
        shift = sheet.signs * np.sign(spreads) * to_multiple(np.abs(spreads) * self.draft.spread, self.step, np.ceil)
        levels = {key: sheet.terms[key] + shift for key in sheet.keys_of("level")}
        moved = self._with_levels(sheet, levels).terms
        return sheet.with_terms(**{key: np.where(shift != 0, moved[key], sheet.terms[key]) for key in levels})

    def cheaper(self, sheet: Sheet, factor: np.ndarray) -> Sheet:
        """Each site's limits and cap times its `factor`. A cover whose limit cannot fall starts later instead."""
        return self._with_amounts(self.later(sheet, np.outer(1 - factor, ~sheet.scalable) / 4), factor, np.floor)

    def _with_levels(self, sheet: Sheet, levels: dict[str, np.ndarray]) -> Sheet:
        start, signs, pinned = self.start.terms, sheet.signs, sheet.is_pinned
        levels = {key: np.where(pinned(key), start[key], to_digits(values)) for key, values in levels.items()}
        strike, exit = (levels.get(key, start[key]) for key in ("strike", "exit"))
        span = start["exit"] - start["strike"]
        keeps_span = (span == 0) | pinned("rate") & (pinned("limit") | ~sheet.is_plain)
        is_fixed = pinned("strike") | pinned("exit") & keeps_span
        latest = np.where(pinned("exit"), signs * start["exit"] - np.minimum(self.step, np.abs(span)), np.inf)
        strike = np.where(is_fixed, start["strike"], to_digits(signs * np.minimum(signs * strike, latest)))
        exit = np.where(keeps_span, strike + span, signs * np.maximum(signs * exit, signs * strike + self.step))
        exit = np.where(pinned("exit"), start["exit"], to_digits(exit))
        return sheet.with_terms(**levels | {"strike": strike, "exit": exit})

    def _with_amounts(self, sheet: Sheet, factor: np.ndarray, rounding: Callable) -> Sheet:
        start, terms, insured = self.start.terms, sheet.terms, sheet.sum_insured

        def in_money(shares: np.ndarray, factor: np.ndarray) -> np.ndarray:
            is_left = (factor == 1) & (rounding is np.floor)
            return np.where(is_left, shares, to_multiple(shares * factor * insured, self.money, rounding) / insured)

        amounts = {}
        for key in sheet.keys_of("money"):
            own = in_money(terms[key], np.where(sheet.scalable, factor[:, None], 1.0))
            amounts[key] = np.where(sheet.is_pinned(key), start[key], own)
        span = start["exit"] - start["strike"]
        at_rate = to_digits(insured * start["limit"] * ratio(terms["exit"] - terms["strike"], span)) / insured
        fixed = np.where(sheet.is_pinned("limit") | (span == 0) | ~sheet.is_plain, start["limit"], at_rate)
        limit = np.where(sheet.scalable, amounts.get("limit", fixed), fixed)
        # Lowering the cap would lower what a pinned limit pays.
        scale = factor if sheet.scalable.all() else np.ones_like(factor)
        cap = self.start.cap if sheet.is_cap_pinned else in_money(sheet.cap, scale)
        least = np.minimum(self.start.cap, np.max(limit * sheet.is_pinned("limit"), axis=1, initial=0.0))
        return replace(sheet.with_terms(**amounts | {"limit": limit}), cap=np.maximum(cap, least))

    def _within_reach(self, sheet: Sheet) -> Sheet:
        """A limit above the cap, or an exit that no weather reaches, promises what is never paid. The rate stays."""
        (_, _, least, most), spread, signs = self.draft.record, self.draft.spread, sheet.signs
        strike, exit, limit = (sheet.terms[key] for key in ("strike", "exit", "limit"))
        has_floor = (least.min(axis=0) >= 0) & [cover.steps.value.scale.sort != "level" for cover in sheet.kept]
        strike = np.where(has_floor & ~sheet.is_pinned("strike"), strike.clip(0), strike)
        furthest = np.where(signs > 0, most, -least) + self.reach * spread
        span, room = exit - sheet.terms["strike"], np.maximum(furthest - signs * strike, spread)
        room = np.where(has_floor & (span < 0), np.minimum(room, strike), room)
        reached = np.where(span != 0, ratio(room, np.abs(span)).clip(None, 1), 1.0)
        is_free = sheet.is_plain & sheet.scalable & ~sheet.is_pinned("exit")
        share = np.where(is_free, np.minimum(reached, ratio(sheet.cap[:, None], limit)), 1.0)
        cap = sheet.cap if sheet.is_cap_pinned else np.minimum(sheet.cap, np.sum(share * limit, axis=1))
        return replace(sheet.with_terms(strike=strike, exit=strike + share * span, limit=share * limit), cap=cap)
