"""Training the terms that have no smooth form: dates, thresholds, caps, weights, and the rows of a payout table.

Each is moved to a few knots, and the cover's exact value is tabled there. Training interpolates in that table. So a new
step needs no gradient of its own, and a step of training reads far less than one on the days would.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._common.arrays import ratio
from ..._common.rounding import round_step, to_digits, to_multiple
from ..._data.device_panel import Summary
from ..._data.panel import Panel
from ..._reading.layout import DRY_RUN, Layout
from ..._runtime import ZoneArray
from ..covers.language import COMPARISONS, EVENTS
from ..covers.written import within_seasons
from .sheet import Sheet, summaries, with_normals
from .smooth import KNOTS, SheetDraft

_USUAL_COUNT = 3  # a learned cover has at most two dates and a threshold, so its tables all have one shape


class TabledTerm(NamedTuple):
    key: str
    unit: Float[np.ndarray, " sites"]  # of its moves
    step: float  # what it is rounded to, or 0 where that is done with the strikes and limits
    least: float
    identity: object  # terms that have the same one move together
    is_of_an_event: bool


@dataclass(frozen=True)
class TabledTerms:
    draft: SheetDraft
    by_cover: list[list[TabledTerm]]

    # One unit moves a window's end by this share of its length, and any other term by this share of its scale.
    date_unit: ClassVar[float] = 0.18
    other_unit: ClassVar[float] = 0.2

    @classmethod
    def of(cls, draft: SheetDraft, layout: Layout) -> "TabledTerms":
        return cls(draft, [cls._of_cover(draft, number, layout) for number in range(len(draft.sheet.kept))])

    @classmethod
    def _of_cover(cls, draft: SheetDraft, number: int, layout: Layout) -> list[TabledTerm]:
        cover, values, found = draft.sheet.kept[number], draft.sheet.of_cover(number), []
        terms, fixed = cover.steps.terms, {*cover.pinned, "limit"}
        keeps_span = "strike" in terms and ("rate" in fixed or (values["strike"] == values["exit"]).all())
        fixed |= {"strike", "exit"} if keeps_span and fixed & {"strike", "exit"} else set()
        fixed |= {"event limit"} if "rate" in fixed else set()
        kinds = ["date", "count", "days", "setting"] + ["level", "money"] * (not cover.steps.is_plain)
        for key in (key for key in cover.of_kind(*kinds) if key not in fixed):
            term, scale = terms[key], np.abs(values[key])
            unit, step = cls.other_unit * scale, float(round_step(np.median(scale) / 20 or 1.0))
            identity: object = number, "strike" if key == "exit" and keeps_span else key
            if term.kind in ("date", "count"):
                keys = {other.path: name for name, other in terms.items()}
                first, last = (values[keys[*term.path[:-1], end]] for end in ("from", "to"))
                unit, step = cls.date_unit * (last - first + 1), 1.0
            elif term.kind in ("level", "money"):
                unit, step = cls.other_unit * (draft.spread[:, number] if term.kind == "level" else scale), 0.0
            elif term.scale.sort == "level" and term.scale.row is not None and term.path[-1] in COMPARISONS:
                spread = draft.daily_spread[term.scale.row]
                unit, step = cls.other_unit * spread + 0 * scale, float(round_step(spread / 8))
            variable = "" if term.scale.row is None else layout.variables[term.scale.row]
            step = 1.0 if term.kind == "days" or variable == DRY_RUN else step
            least = min(step, scale.min()) if term.kind == "days" or variable in (layout.rain, DRY_RUN) else -np.inf
            is_of_an_event = any(each in EVENTS for each in term.path)
            if term.path[0] in EVENTS:  # phases that begin on one event go on doing so
                identity = key, str(cover.keys[str(term.path[0])]), values[key].tobytes()
            found.append(TabledTerm(key, unit, step, least, identity, is_of_an_event))
        return sorted(found, key=lambda term: term.key == "threshold")

    @property
    def tied_to(self) -> Int[np.ndarray, "tabled slots"]:
        count, first = max(_USUAL_COUNT, *map(len, self.by_cover)), dict[object, int]()
        places = np.arange(count * self.draft.sheet.slots).reshape(count, -1)
        for number, terms in enumerate(self.by_cover):
            for row, term in enumerate(terms):
                places[row, number] = first.setdefault(term.identity, places[row, number])
        return places

    def table(self, sample: Panel) -> Panel:
        """Give the sample with the features of `SmoothSheet`."""
        sheet, shape = self.draft.sheet, self.tied_to.shape
        before = summaries(sheet.values(sample.weather), sample, len(sheet.kept))
        trials = [np.zeros((shape[0], 1)), *np.kron(np.eye(shape[0]), KNOTS[:, None])[..., None]]
        table = np.stack([self._harms(trial * np.ones(shape), sample, before) for trial in trials], axis=-1)
        # Each term's line is shifted to pass through the exact harm. An event's jumps, so that would overshoot.
        for number, terms in enumerate(self.by_cover):
            for row in (row for row, term in enumerate(terms) if not term.is_of_an_event):
                line = table[..., number, 1 + row * len(KNOTS) :][..., : len(KNOTS)]
                line += table[..., number, :1] - line[..., np.abs(KNOTS) < 1].mean(axis=-1, keepdims=True)
        features = ZoneArray(table.reshape(*table.shape[:3], -1), sample.blocks)
        return replace(sample, features=features, feature_names=[""] * features.shape[-1])

    def _harms(self, moves: np.ndarray, sample: Panel, before: Summary) -> Float[np.ndarray, "*cells slots"]:
        """Give each cover's harm after the moves, against its strike as it was before them."""
        sheet = self._with_normals(self._moved(self.draft.sheet, moves, rounds=False), sample)
        values = sheet.values(sample.weather)
        shift, stretch = self._following(before, summaries(values, sample, len(sheet.kept)))
        offset, gain = (sheet.padded(x * sheet.signs)[sample.site][:, :, None] for x in (shift / stretch, 1 / stretch))
        if sheet.is_plain.all():
            return gain * values.host - offset
        paid = self._with_levels(sheet, shift, stretch).features(sample.weather).host
        return np.where(sheet.padded(sheet.is_plain) > 0, gain * values.host - offset, paid)

    def written(self, trained: SheetDraft, moves: np.ndarray, panel: Panel) -> Sheet:
        """Give the `trained` sheet with those moves, in whole days and round numbers."""
        assert panel.layout is not None
        sheet, old = self._moved(trained.sheet, moves, rounds=True), trained.sheet
        last_step = panel.layout.last_steps(panel.sites)[:, 0]
        for number, cover in enumerate(sheet.kept):
            terms = sheet.of_cover(number)  # they are views, so this changes the sheet
            for key in cover.of_kind("date", "count"):
                terms[key][:] = terms[key].clip(0, last_step)
            for _ in terms:  # putting one term back may fault another
                faults = [fault for fault in cover.faults(terms, last_step) if fault.sites.any()]
                for key in faults[0].terms if faults else ():
                    np.copyto(terms[key], old.terms[key][:, number], where=faults[0].sites)
        first, last = (sheet.terms[end].astype(int) for end in ("first", "last"))
        ends = within_seasons(first, last, panel.layout, panel.sites)
        has_dates = [{"first", "last"} <= set(cover.of_kind("date")) for cover in sheet.kept]
        dates = {end: np.where(has_dates, x, sheet.terms[end]) for end, x in zip(("first", "last"), ends, strict=True)}
        sheet = self._with_normals(sheet.with_terms(**dates), panel)
        after = summaries(sheet.values(panel.weather), panel, len(sheet.kept))
        return self._with_levels(sheet, *self._following(self.draft.record, after))

    def _moved(self, sheet: Sheet, moves: Float[np.ndarray, "tabled slots"], rounds: bool) -> Sheet:
        terms = {key: values.astype(float) for key, values in sheet.terms.items()}
        for number, own in enumerate(self.by_cover):
            moved = {x.key: terms[x.key][:, number] + moves[row, number] * x.unit for row, x in enumerate(own)}
            weights = [key for key in moved if key.endswith("weight") and (moved[key] > 0).all()]
            total, now = (sum(each[key] for key in weights) for each in (sheet.of_cover(number), moved))
            moved |= {key: moved[key] * total / now for key in weights if len(weights) > 1}
            for key, _, step, least, *_ in own:
                terms[key][:, number] = to_multiple(moved[key], step).clip(least) if rounds and step else moved[key]
            if len(weights) > 1:  # they keep their sum
                rest = sum(terms[key][:, number] for key in weights[1:])
                terms[weights[0]][:, number] = to_digits(total - rest)
        return sheet.with_terms(**terms)

    @staticmethod
    def _with_normals(sheet: Sheet, panel: Panel) -> Sheet:
        stale = {key: np.where(sheet.is_pinned(key), sheet.terms[key], np.nan) for key in sheet.keys_of("record")}
        found = with_normals(sheet.with_terms(**stale), panel)
        return found.with_terms(**{key: np.nan_to_num(found.terms[key]) for key in stale})

    def _following(self, before: Summary, after: Summary) -> tuple[np.ndarray, np.ndarray]:
        """Give the shift and the stretch with which free strikes keep their place in each zone's record.

        Else a longer window or a higher cap would first of all change how often the cover pays.
        """
        sheet, least = self.draft.sheet, 0.25 * self.draft.spread
        follows = np.array([cover.of_kind("level")[0] not in cover.pinned for cover in sheet.kept])
        stretches = [set(cover.pinned).isdisjoint(cover.of_kind("level", "rate")) for cover in sheet.kept]
        stretch = np.where(stretches, ratio(*(np.maximum(x.deviation, least) for x in (after, before))), 1.0)
        return follows * (after.mean - stretch * before.mean), stretch

    @staticmethod
    def _with_levels(sheet: Sheet, shift: np.ndarray, stretch: np.ndarray) -> Sheet:
        levels = {key: sheet.terms[key] for key in sheet.keys_of("level")}
        moved = {key: np.where(sheet.is_pinned(key), x, shift + stretch * x) for key, x in levels.items()}
        return sheet.with_terms(**moved)
