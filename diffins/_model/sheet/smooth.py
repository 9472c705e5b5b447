"""A term sheet in training: where it starts, its terms as parameters, and the way back to written terms.

The start, and the scales that the terms move in, all come from the panel's own weather.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, Scalar, ratio
from ..._common.rounding import round_step, to_digits, to_multiple
from ..._data.device_panel import PanelBlock, Summary
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime import Summed, exactly_over_zones
from ...losses import smooth_payout
from ..covers.stated import StatedCover, cover_cells
from ..covers.steps import Season, Values, Windowed
from ..covers.values import DegreeDays
from ..covers.written import MEASURE_OF_FORM, Covers
from ..index import Anomalies, Index, Observation, PredictorModule
from ..index.index import Inputs, Transform
from ..index.regions import Regions
from ..problem import Problem
from .sheet import USUAL_TERMS, Sheet, harm_percentiles, summaries

# How far each tabled term can move, in its own unit. No knot lies at the start, where the gradient must have no kink.
KNOTS = np.linspace(-2.5, 2.5, 6)


class Moves(NamedTuple):
    """Each is of order 1, so that one learning rate serves all."""

    strike: Float[Array, "terms covers"]  # in spreads of the cover's value
    length: Float[Array, "terms covers"]  # from strike to exit, in logs
    limit: Float[Array, "terms covers"]  # in logs
    tabled: Float[Array, "tabled covers"]  # any other terms, as `TabledTerms` lists them


class _Unchanged(Transform):
    features: int

    @property
    def size(self) -> int:
        return self.features

    def __call__(self, weather: WeatherBlock) -> Inputs:
        return weather.features


class SmoothSheet(PredictorModule):
    """The sum of the covers' payouts.

    Its features are `Sheet.harms`, each followed by any table of it with each of its other terms at each knot.
    """

    moves: Moves

    # In spreads of a value. Wide enough for a gradient, and too wide to bend to one season.
    width: ClassVar[float] = 0.15

    def __call__(self, observation: Observation) -> Scalar:
        context = observation.context
        terms, sign, spread = self.terms_at(context), context["sign"], context["spread"]
        table = observation.features.reshape(len(sign), -1)
        harms = table[:, 0]
        if table.shape[1] > 1:
            shares = jnp.maximum(1 - jnp.abs(self.tabled_moves(context["tied_to"])[..., None] - KNOTS), 0)
            harms += jnp.vecdot(table[:, 1:] - table[:, :1], shares.swapaxes(0, 1).reshape(len(sign), -1))
        length = jnp.maximum(sign * (terms["exit"] - terms["strike"]) / spread, 0.1 * self.width)
        beyond = (harms - sign * terms["strike"]) / spread
        share = smooth_payout(beyond, 1.0, 0.0, length, smoothing=self.width) / length
        return terms["limit"] @ jnp.where(context["is_plain"] > 0, share, ratio(harms, context["limit"]).clip(0))

    def tabled_moves(self, tied_to: Float[Array, " moves"]) -> Float[Array, "tabled covers"]:
        moves = self.moves.tabled.ravel()[tied_to.astype(np.int32)]
        return moves.clip(KNOTS[0], KNOTS[-1]).reshape(self.moves.tabled.shape)

    def terms_at(self, context: Context) -> dict[str, Float[Array, " covers"]]:
        """Give the terms for one site. A pinned term has no freedom, and the others keep clear of it."""
        moves = self.moves
        shift = context["sign"] * context["spread"] * (context["terms"] @ moves.strike)
        stretch = jnp.exp(context["free_length"] * (context["terms"] @ moves.length))
        span = (context["exit"] - context["strike"]) * stretch
        strike = context["strike"] + context["free_strike"] * shift
        strike = jnp.where(context["free_exit"] > 0, strike, context["exit"] - span)
        own = jnp.exp(context["free_limit"] * (context["terms"] @ moves.limit))
        limit = context["limit"] * jnp.where(context["free_rate"] > 0, own, stretch)
        limit = jnp.where(span != 0, jnp.minimum(limit, context["most_rate"] * jnp.abs(span)), limit)
        return {"strike": strike, "exit": strike + span, "limit": limit}


@dataclass(frozen=True)
class SheetDraft:
    """A sheet in training, with the scales that its terms move in."""

    sheet: Sheet
    record: Summary  # of each cover's value, by site
    spread: Float[np.ndarray, "sites covers"]  # its deviation, but never near 0
    daily_spread: Float[np.ndarray, " variables"]
    regions: Float[np.ndarray, "sites terms"]
    worst_day: Float[np.ndarray, "sites covers"] | float = 0.0  # for a learned sheet, as `worst_days` gives it
    most_rate: Float[np.ndarray, "sites covers"] | float = 1e9
    state: dict[str, np.ndarray] = field(default_factory=dict)  # where the training loop stopped

    def index(self, tied_to: np.ndarray | None = None) -> Index:
        """Make an index of the sheet. With tabled terms, `tied_to` has the move that each takes, by term and slot."""
        sheet, sites = self.sheet, len(self.sheet.cap)
        found = {f"free_{term}": flags for term, flags in self._freedom.items()}
        found |= {term: sheet.terms[term] for term in ("strike", "exit", "limit")}
        found |= {"sign": sheet.signs, "is_plain": sheet.is_plain, "most_rate": self.most_rate + 0 * self.spread}
        context = {name: sheet.padded(values) for name, values in found.items()}
        context |= {"spread": sheet.padded(self.spread, 1.0), "terms": self.regions}
        context |= {} if tied_to is None else {"tied_to": 1.0 * tied_to.ravel()}
        context = {name: np.broadcast_to(values, (sites, values.shape[-1])) for name, values in context.items()}

        tabled = np.zeros((0, sheet.slots) if tied_to is None else tied_to.shape)
        size, none = sheet.slots + tabled.size * len(KNOTS), np.zeros((self.regions.shape[1], sheet.slots))
        module = SmoothSheet(Moves(none, none, none, tabled))
        return Index(_Unchanged(size), module, np.zeros(sites), np.ones(sites), context, None)

    @property
    def _freedom(self) -> dict[str, np.ndarray]:
        """A cover that is not plain has only its size here. Its other terms are tabled."""
        sheet, is_plain = self.sheet, self.sheet.is_plain
        free = {term: is_plain & ~sheet.is_pinned(term) for term in ("strike", "exit", "limit", "rate")}
        free |= {term: free[term] | ~is_plain & sheet.scalable for term in ("limit", "rate")}
        return free | {"length": (free["strike"] | free["exit"]) & (free["rate"] | free["limit"])}

    def moved(self, index: Index) -> "SheetDraft":
        """Give the draft with the terms that a trained `index` has reached. A pinned one keeps every digit."""
        sheet, found = self.sheet, jax.vmap(index.module.terms_at)(index.context)
        found = {term: np.asarray(values, float)[:, : len(sheet.kept)] for term, values in found.items()}
        terms = {term: np.where(self._freedom[term], found[term], sheet.terms[term]) for term in found}
        return replace(self, sheet=sheet.with_limits(terms.pop("limit")).with_terms(**terms))

    def only(self, flags: np.ndarray) -> "SheetDraft":
        """Give the draft with the flagged covers."""
        by_cover = {name: getattr(self, name) for name in ("record", "spread", "worst_day", "most_rate")}
        kept = jax.tree.map(lambda values: values[:, flags] if np.ndim(values) else values, by_cover)
        return replace(self, sheet=self.sheet.only(flags), **kept)


class FirstTerms(NamedTuple):
    """A learned sheet's. Covers that overlap in what they pay for, under a low cap, held up best on four crops."""

    strike: float = 0.8  # the share of a zone's seasons that stay short of it
    length: float = 2.0  # from strike to exit, in spreads of the cover's value
    limits: float = 6.0  # together, in spreads of the zone's losses
    cap: float = 1.2  # likewise
    least_spread: float = 0.25  # of a cover's value, against the typical zone's, and that against a day's
    # Of that cap: the most that a day like the worst on record pays on its own, since one reading may be wrong.
    one_day: float = 0.25


def of_covers(covers: Covers | None, panel: Panel, problem: Problem) -> Sheet:
    """The searched covers, with no strikes yet. A peril that comes twice is numbered."""
    assert covers is not None
    names, sites = [cover.name for cover in covers.kept], len(panel.sites)
    kept, columns = [], []
    for number, cover in enumerate(covers.kept):
        measure, twin = MEASURE_OF_FORM[cover.form], names[: number + 1].count(cover.name)
        name = cover.name + f" {twin}" * (names.count(cover.name) > 1)
        is_daily = cover.form in ("daily", "count")
        kept.append(StatedCover.simple(name, measure, cover.variable, cover.sign, 1 if is_daily else cover.sign))
        columns.append([cover.first, cover.last, cover.threshold * is_daily])
    first, last, threshold = np.reshape(columns, (len(kept), 3, sites)).transpose(1, 2, 0)
    terms = dict(zip(USUAL_TERMS, [first, last, threshold, *np.zeros((3, *first.shape))], strict=True))
    return Sheet(kept, terms, np.zeros(sites), covers.slots, franchise=problem.contract.min_payout)


def drafted(sheet: Sheet, panel: Panel, earlier: SheetDraft | None = None) -> SheetDraft:
    """An `earlier` draft on the same panel lends what does not depend on the terms."""
    record, start = summaries(sheet.values(panel.weather), panel, len(sheet.kept)), FirstTerms()
    daily = earlier.daily_spread if earlier else np.sqrt(_daily_variance(panel.record, panel.weather))
    spread, daily = record.deviation, np.where(daily > 0, daily, 1.0)
    typical = np.median(spread[panel.record.known[panel.zone_of_site]], axis=0)
    # A cover that most zones never come near takes its scale from the rest, or else from its own terms.
    for other in (spread.mean(axis=0), np.abs(sheet.terms["exit"] - sheet.terms["strike"]).mean(axis=0), 1.0):
        typical = np.where(typical > 0, typical, other)
    scales = [cover.steps.value.scale for cover in sheet.kept]
    of_a_day = [daily[row] if sort == "degree days" and row is not None else 0.0 for sort, row in scales]
    spread = np.maximum(spread, start.least_spread * np.maximum(typical, start.least_spread * np.array(of_a_day)))
    return SheetDraft(sheet, record, spread, daily, earlier.regions if earlier else _regions(panel, sheet.slots))


def _regions(panel: Panel, slots: int) -> np.ndarray:
    regions = np.zeros((len(panel.sites), 0))
    if panel.coordinates is not None or (panel.layout and panel.layout.season_names):
        regions = Regions.membership(panel, Anomalies(np.zeros(0), np.eye(slots)))
    return np.column_stack([np.ones(len(regions)), regions - regions.mean(axis=0)])


class _WorstDay(Windowed):
    def value(self, season: Season) -> Values:
        added = self.window.value(season) * (season.weather.days == 1) * self.series.value(season)
        return added.max(axis=-1, keepdims=True)


def worst_days(sheet: Sheet, panel: Panel) -> np.ndarray:
    """Give, by site, the most that one day has added to each cover on degree days, or that it adds in most sites."""
    usual = [StatedCover.simple("", "degree days", 0, side, 1).steps.value for side in (1, -1)]
    own = [cover.steps.value if isinstance(cover.steps.value, DegreeDays) else None for cover in sheet.kept]
    steps = [(_WorstDay(step.series, step.window),) for step in [*usual, *(step or usual[0] for step in own)]]  # type: ignore[attr-defined]
    mix = np.array([[step is not None] for step in own])
    cells = cover_cells(panel.weather, steps[2:], mix, sheet.terms, sheet.slots, steps[:2])
    worst = summaries(cells, panel, len(own)).most
    return np.maximum(worst, np.quantile(worst[panel.record.known[panel.zone_of_site]], 0.9, axis=0))


def first_terms(draft: SheetDraft, panel: Panel, most: float) -> SheetDraft:
    """Each cover pays the same for a millimetre or a degree in all zones, but for the size of their losses."""
    sheet, start = draft.sheet, FirstTerms()
    strike, size = harm_percentiles(sheet, panel, start.strike), loss_sizes(panel, draft)
    limit = start.limits / len(sheet.kept) * size[:, None] * draft.spread / draft.spread.mean(axis=0)
    sheet = sheet.with_terms(strike=strike, exit=strike + sheet.signs * start.length * draft.spread, limit=limit)
    cap = np.full(len(size), most) if sheet.is_cap_pinned else np.minimum(start.cap * size, most)
    most_rate = start.one_day * start.cap * size[:, None] / np.maximum(draft.worst_day, 1e-9)
    return replace(draft, sheet=replace(sheet, cap=cap), most_rate=most_rate)


def loss_sizes(panel: Panel, draft: SheetDraft) -> np.ndarray:
    """Each site's loss spread, drawn halfway in logs to the typical one. A site with no outcomes takes its region's."""
    spread, known = (each[panel.zone_of_site] for each in (panel.losses.deviation, panel.known))
    typical, membership = spread[known].mean(), draft.regions[:, 1:] - draft.regions[:, 1:].min(axis=0)
    of_regions = ratio(spread[known] @ membership[known], membership[known].sum(axis=0))
    around = ratio(membership @ of_regions + 1e-9 * typical, membership.sum(axis=1) + 1e-9)
    return np.sqrt(np.where(known, spread, around) * typical)


@exactly_over_zones
def _daily_variance(block: PanelBlock, weather: WeatherBlock) -> Summed:
    chance = ratio(weather.days, weather.days.sum(axis=-1, keepdims=True))

    def of_variable(row: Array) -> Array:
        series = weather.variable(row).astype(float)
        mean, square = (block.mean(jnp.vecdot(chance, series**power)) for power in (1, 2))
        return block.share @ jnp.maximum(square - mean**2, 0)

    return Summed(jax.lax.map(of_variable, jnp.arange(weather.series.shape[-2])))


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
