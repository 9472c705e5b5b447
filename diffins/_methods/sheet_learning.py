"""Learning a term sheet, from searched covers or from a sheet that is given.

1. All terms are trained together on a sample of the zones, and the windows and daily thresholds are then rounded.
2. Strikes, exits, limits and caps are trained on all zones without each inner fold. What they pay in those folds
   decides which covers stay, how much is sold, and in a renewal which terms change.
3. They are trained on all periods, rounded, and lowered until the premium limits hold.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, PerCell, ratio
from .._common.tracker import Tracker
from .._data.device_panel import PanelBlock, scaled
from .._data.panel import Panel
from .._data.splits import Fold
from .._model import Design, Index, Problem
from .._model.contracts import beyond_franchise, loss_unit_of
from .._model.covers.search import TrainingSet
from .._model.evidence import PriorSkill
from .._model.predictors.regional import CoversPredictor
from .._model.score import score
from .._model.selling import verdict
from .._model.sheet.sheet import Sheet
from .._model.sheet.smooth import Rounding, SheetDraft, drafted, first_terms, of_covers, worst_days
from .._model.sheet.tabled import TabledTerms
from .._runtime import ByCell, ZoneArray, exactly_over_zones, fetch
from .._runtime.side_by_side import side_by_side
from .base import AbstractMethod
from .sheet_pricing import as_given, at_percentiles, priced, within_frequency, within_limits
from .training import fit_sheet, fit_tabled_terms


@dataclass(frozen=True)
class Unseen:
    panel: Panel
    problem: Problem
    cells: ZoneArray  # (zones, units, periods, slots + 2): each cover's payout, the franchise and the cap

    # Of the uninsured risk, over the root of the number of periods. The windows were chosen on these same periods, so a
    # cover that is noise still seems to gain a little.
    least_gain: ClassVar[float] = 0.01
    # Of what the whole sheet pays. A cover that adds less hardly ever matters, whatever it seems to gain.
    least_share: ClassVar[float] = 0.02
    # Like the first, for a change to terms that are already sold, which farmers have to be told of.
    least_gain_of_a_change: ClassVar[float] = 0.04

    @classmethod
    def of(cls, panel: Panel, problem: Problem, inner: list[tuple[Fold, Sheet]]) -> "Unseen":
        cells = None
        for fold, sheet in inner:
            bounds = np.column_stack(np.broadcast_arrays(sheet.franchise, sheet.cap))
            own = _with_bounds(sheet.features(panel.weather), bounds[panel.site])
            cells = own if cells is None else _spliced(cells, own, periods=fold.test)
        assert cells is not None
        return cls(panel, problem, cells)

    def payouts(self, covers: np.ndarray) -> ZoneArray:
        """Give the capped payouts of the flagged covers."""
        return _capped_sum(self.cells, weights=np.pad(1.0 * covers, (0, self.cells.shape[-1] - 2 - len(covers))))

    def useful(self, required: np.ndarray) -> np.ndarray:
        """Flags for the covers. The least useful is dropped, one at a time, while it hardly adds to the rest."""
        kept, least = np.ones(len(required), bool), self._noticeable(self.least_gain)
        while (open_ := np.flatnonzero(kept & ~required)).size:
            options = [kept, *(kept & (np.arange(len(kept)) != number) for number in open_)]
            scores = [score(self.panel, self.payouts(each), self.problem) for each in options]
            falls, paid = np.transpose([(x.risk_reduction, self.panel.weighted(x.price.expected)) for x in scores])
            gains = np.where(paid[1:] > (1 - self.least_share) * paid[0], -np.inf, falls[0] - falls[1:])
            # Whether a last cover is worth selling is the selling rule's to say.
            if min(gains) > least or kept.sum() == 1:
                break
            kept[open_[np.argmin(gains)]] = False
        return kept

    def renewed(self, old: Sheet, new: Sheet, is_new: np.ndarray) -> Sheet:
        """Give the `old` sheet with those of the `new` one's covers, and its cap, that are worth the change.

        A change must gain at equal cost: in all periods, and also when it is made only in the new ones.
        """
        before = Unseen.of(self.panel, self.problem, [(Fold(is_new, is_new), old)])
        covers, size = np.ones(len(old.kept), bool), self.cells.shape[-1]
        open_, changed = [*range(len(old.kept)), size - 1], np.zeros(size, bool)

        def paid(changes: np.ndarray, periods: np.ndarray) -> ZoneArray:
            cells = _spliced(before.cells, self.cells, periods=periods, columns=changes)
            return replace(self, cells=cells).payouts(covers)

        def gain(changes: np.ndarray) -> float:
            overall, in_new = (
                self._lead(paid(changed | changes, periods), paid(changed, periods))
                for periods in (np.ones_like(is_new), is_new)
            )
            # A gain by chance grows with the root of the number of periods that it is made in.
            return min(overall, in_new * np.sqrt(np.count_nonzero(self.panel.portfolio_weight) / is_new.sum()))

        while open_ and is_new.any():
            gains = [gain(np.arange(size) == number) for number in open_]
            if max(gains) <= self._noticeable(self.least_gain_of_a_change):
                break
            changed[open_.pop(int(np.argmax(gains)))] = True
        terms = jax.tree.map(partial(np.where, changed[: len(old.kept)]), new.terms, old.terms)
        return replace(old, terms=terms, cap=new.cap if changed[-1] else old.cap)

    def _noticeable(self, gain: float) -> float:
        return gain / np.sqrt(self.panel.independent_periods)

    def _fall(self, payouts: ZoneArray) -> float:
        return score(self.panel, payouts, self.problem).risk_reduction

    def _lead(self, one: ZoneArray, other: ZoneArray) -> float:
        """Give the lead of the first over the second, when the dearer is cut to the cost of the cheaper."""
        scores = [score(self.panel, each, self.problem) for each in (one, other)]
        costs = np.array([self.panel.weighted(each.price.premium) for each in scores])
        falls = [
            own.risk_reduction if units >= 1 or not costs.min() else self._fall(scaled(payouts, units=units))
            for own, payouts, units in zip(scores, (one, other), ratio(costs.min(), costs), strict=True)
        ]
        return falls[0] - falls[1]


@exactly_over_zones
def _with_bounds(payouts: Array, bounds: Array) -> ByCell:
    return ByCell(jnp.concatenate([payouts, bounds[:, :, None] + 0 * payouts[..., :1]], axis=-1))


@exactly_over_zones
def _spliced(values: Array, others: Array, *, periods: Array, columns: Array | bool = True) -> ByCell:
    return ByCell(jnp.where(periods[:, None] & columns, others, values))


@exactly_over_zones
def _capped_sum(cells: Array, *, weights: Array) -> ByCell:
    return ByCell(beyond_franchise(jnp.minimum(cells[..., :-2] @ weights, cells[..., -1]), cells[..., -2]))


def learned_sheet(
    method: AbstractMethod, panel: Panel, problem: Problem, tracker: Tracker, moves_windows: bool
) -> Design:
    taught, pretrained = panel, None
    if not problem.predictor.covers_alone:  # the sheet is then fitted to that predictor's index, and not to the yields
        pretrained = method.design(panel.tested, problem.as_ramp, tracker.within("pretrained index"))
        taught = _with_predicted_losses(panel, pretrained.index)
        covers = problem.predictor.covers or CoversPredictor().covers
        problem = replace(problem, predictor=CoversPredictor(anchor=problem.predictor.anchor, covers=covers))
    given = problem.sheet and as_given(panel, problem)
    start = given or of_covers(method.covers_for(taught.tested, problem, tracker), panel, problem)
    problem = problem.changed(contract={"min_payout": float(np.min(start.franchise))})
    learning = _Learning(panel, replace(taught, yields=None), problem, tracker, given, pretrained)
    design = learning.design(start, moves_windows) if start.kept else priced(panel, problem, start)
    rival = priced(panel, problem, given) if given else at_percentiles(panel, problem, design.index.covers)
    details = design.details | ({"given_covers": rival.details["covers"]} if given else {})
    return replace(design, details=details, rival=rival)


@dataclass(frozen=True)
class _Learning:
    panel: Panel
    taught: Panel  # whose losses the terms are fitted to
    problem: Problem
    tracker: Tracker
    given: Sheet | None
    pretrained: Design | None

    # Training sees each loss drawn this far toward what a ridge on the covers predicts. A strike then follows the
    # weather's usual effect, and less the few seasons that make the tail.
    steadying: ClassVar[float] = 0.5
    # One round can move a window's end by under half its length. Numbers that a person wrote may have further to go.
    rounds: ClassVar[int] = 2
    rounds_by_hand: ClassVar[int] = 4

    @property
    def is_by_hand(self) -> bool:
        return self.given is not None and not self.problem.sheet.is_of_a_run

    def design(self, start: Sheet, moves_windows: bool) -> Design:
        panel, problem = self.panel, self.problem
        start = replace(start, is_cap_pinned=start.is_cap_pinned or problem.contract.limit == "fixed")
        draft = self._drafted(start)
        first = self.given or draft.sheet
        for number in range((self.rounds_by_hand if self.is_by_hand else self.rounds) * moves_windows):
            draft = self._with_tabled_terms(draft, self.tracker.within(f"windows, round {number + 1}"))

        values = self._on_values(draft.sheet)
        ridge = CoversPredictor().fit(values, problem.seed)
        tasks = [partial(self._inner, draft, values, number, *each) for number, each in enumerate(ridge.inner, 1)]
        inner = list(side_by_side(panel.blocks, tasks))
        unseen = Unseen.of(self.taught.tested, problem, inner) if inner else None
        is_renewal = self.given is not None and not self.is_by_hand
        kept = unseen.useful(~start.scalable) if unseen and not is_renewal else np.ones(len(start.kept), bool)

        steadied = self._steadied(self._on_values(draft.sheet.only(kept)), ridge.index.predict(values.weather))
        trained = fit_sheet(steadied, problem, self._started(draft.only(kept), self.taught), self.tracker)
        rounding = Rounding.of(replace(draft, sheet=first).only(kept), loss_unit_of(self.taught))
        sheet = within_frequency(panel, problem, rounding.written(trained.sheet), rounding)
        figures: dict = {}
        if is_renewal:
            sheet = unseen.renewed(start, sheet, problem.sheet.is_new(unseen.panel)) if unseen else start
            quote_factor = problem.sheet.quote_factor
        else:
            quote_factor = self._quote_factor(inner, unseen, kept)
            share, figures = self._share_sold(sheet, unseen.payouts(kept) if unseen else None)
            sheet = rounding.cheaper(sheet, share[panel.zone_of_site])

        sheet = within_limits(panel, problem, sheet, rounding, quote_factor)
        sheet = sheet.only(sheet.terms["limit"].any(axis=0) | ~sheet.scalable | is_renewal)
        design, names = priced(panel, problem, sheet, quote_factor), {cover.name for cover in sheet.kept}
        dropped = {"dropped_covers": [cover.name for cover in start.kept if cover.name not in names]}
        return replace(design, details=figures | design.details | dropped, state=trained.state)

    def _started(self, draft: SheetDraft, panel: Panel) -> SheetDraft:
        draft = draft if self.given else first_terms(draft, panel, self.problem.contract.cap)
        if not (self.problem.contract.min_frequency or draft.sheet.is_franchise_pinned):
            return draft  # training raises the franchise as it goes
        return replace(draft, sheet=draft.sheet.with_terms(**self._within_frequency(draft, panel).terms))

    def _drafted(self, sheet: Sheet, earlier: SheetDraft | None = None) -> SheetDraft:
        draft = drafted(sheet, self.taught, earlier)
        if not self.given:
            draft = replace(draft, worst_day=worst_days(sheet, self.taught))
        return self._started(draft, self.taught)

    def _within_frequency(self, draft: SheetDraft, panel: Panel) -> Sheet:
        return within_frequency(panel, self.problem, draft.sheet, Rounding.of(draft, loss_unit_of(self.taught)))

    def _on_values(self, sheet: Sheet) -> Panel:
        values = sheet.harms(self.taught.weather)
        return replace(self.taught.tested, features=values, feature_names=sheet.feature_names([]))

    def _steadied(self, panel: Panel, predicted: ZoneArray) -> Panel:
        return replace(panel, loss=_toward(panel, predicted, share=self.steadying))

    def _with_tabled_terms(self, draft: SheetDraft, tracker: Tracker) -> SheetDraft:
        assert self.panel.layout is not None
        if not any((tabled := TabledTerms.of(draft, self.panel.layout)).by_cover):
            return draft
        values = self._on_values(draft.sheet)
        if not self.is_by_hand:  # a ridge on covers that were not searched for would only hold them where they are
            ridge = CoversPredictor().fit(values, self.problem.seed).index
            values = self._steadied(values, ridge.predict(values.weather))
        sample = TrainingSet.of(values).panel
        problem = self.problem.for_share(sample.total_exposure / values.total_exposure)
        return self._drafted(tabled.written(*fit_tabled_terms(sample, problem, tabled, tracker), self.taught), draft)

    def _inner(self, draft: SheetDraft, values: Panel, number: int, fold: Fold, ridge: Index) -> tuple[Fold, Sheet]:
        """The sheet that is trained without the fold."""
        part = values.only(fold.train)
        steadied = self._steadied(part, ridge.predict(part.weather))
        tracker = self.tracker.auxiliary(f"inner fold {number}")
        trained = fit_sheet(steadied, self.problem, self._started(draft, part), tracker)
        return fold, self._within_frequency(trained, part)

    def _quote_factor(self, inner: list[tuple[Fold, Sheet]], unseen: Unseen | None, covers: np.ndarray) -> float:
        """How much more those covers pay in the periods that they were not trained on, if they do."""
        if unseen is None or self.pretrained or not self.problem.pricer.cross_fit:
            return 1.0

        def mean(panel: Panel, payouts: ZoneArray) -> float:
            return panel.weighted(panel.summary(payouts).mean)

        parts = [(unseen.panel.only(fold.train), sheet.only(covers)) for fold, sheet in inner]
        in_sample = np.mean([mean(part, sheet.design(part).apply(part.weather)[1]) for part, sheet in parts])
        return max(float(ratio(mean(unseen.panel, unseen.payouts(covers)), in_sample)), 1.0)

    def _share_sold(self, sheet: Sheet, unseen: ZoneArray | None) -> tuple[np.ndarray, dict]:
        """Give the share that is sold of each zone's cover, by the rule of every other design.

        One with no outcomes gets the others' mean.
        """
        panel, measure = self.taught.tested, self.problem.objective
        if self.pretrained:  # it is sold no more widely than that index itself would be
            own = priced(panel, self.problem, sheet).score.price.premium
            share = np.where(own > 0, ratio(self.pretrained.score.price.premium, own).clip(0, 1), 1.0)
            return share, {key: value for key, value in self.pretrained.details.items() if key != "quote_factor"}
        if unseen is None or not self.problem.contract.withdraws or not sheet.scalable.all():
            return np.ones(len(panel.zones)), {}
        design = priced(panel, self.problem, sheet)
        cells = design.index.predict(panel.weather), unseen, unseen
        load = design.score.price.premium, design.score.price.expected
        checks = {"prior": PriorSkill(), "cross_fits": False, "withdraws": True}
        found = fetch(verdict(panel, cells, design.contracts, load, measure=measure, **checks))
        figures = {key: value.item() for key, value in found.figures.items()}
        return np.where(panel.known, found.kept, figures["share_of_cover_kept"]).astype(float), figures


def _with_predicted_losses(panel: Panel, index: Index) -> Panel:
    """Put the predictions in place of the losses in every season that has weather, for the zones that the index was
    fitted to.
    """
    record = panel.tested.record
    loss = _toward(record, index.predict(record.weather), share=1.0)
    return replace(panel, observed=record.observed, loss=loss, yields=None)


@exactly_over_zones
def _toward(block: PanelBlock, predicted: PerCell, *, share: float) -> ByCell:
    return ByCell(block.masked((1 - share) * block.loss + share * jnp.maximum(predicted, 0.0)))
