"""A term sheet whose terms are parameters, and the way back to terms that a person would write."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, Scalar, ratio
from ..._common.rounding import round_step, to_digits, to_multiple
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._reading.layout import DRY_RUN, Layout
from ...losses import smooth_payout
from ..covers.written import within_seasons
from ..index import Anomalies, Index, Observation, PredictorModule
from ..index.index import BySite, Transform
from .sheet import Sheet, SheetKinds, SheetTerms

_WINDOW = ("first", "last", "threshold")
# How far each of those can move, in its own unit. No knot lies at the start, where the gradient must have no kink.
_KNOTS = np.linspace(-2.5, 2.5, 6)


class Moves(NamedTuple):
    """Each is of order 1, so that one learning rate serves all."""

    strike: Float[Array, "terms covers"]  # in spreads of the cover's value
    length: Float[Array, "terms covers"]  # from strike to exit, in logs
    limit: Float[Array, "terms covers"]  # in logs
    window: Float[Array, "3 covers"]


class NearbyHarms(Transform):
    """Each cover's harm as it stands, and then with each of its window's three terms moved to each knot.

    A step on this table reads far less than one on the days, and it gives every measure a gradient.
    """

    kinds: SheetKinds
    windows: BySite[np.ndarray]  # (sites, covers, trials, 3)

    @property
    def size(self) -> int:
        return self.windows.shape[-3] * self.windows.shape[-2]

    def __call__(self, weather: WeatherBlock) -> Float[Array, "zones units periods inputs"]:
        def of_cover(cover: tuple[SheetKinds, Array]) -> Array:
            return cover[0].sign * jax.lax.map(lambda window: cover[0].value(weather, *window), cover[1])

        harms = jax.lax.map(of_cover, (self.kinds, jnp.moveaxis(self.windows, (0, 1), (3, 4))))
        return jnp.moveaxis(harms.reshape(-1, *harms.shape[2:]), 0, -1)


class SmoothSheet(PredictorModule):
    """The sum of the covers' payouts. Its features are `Sheet.harms`, or `NearbyHarms` where the windows move."""

    moves: Moves

    # In spreads of a value. Wide enough for a gradient, and too wide to bend to one season.
    width: ClassVar[float] = 0.15
    # One unit moves a window's end by this share of its length, and a daily threshold by this many spreads.
    window_unit: ClassVar[float] = 0.18
    threshold_unit: ClassVar[float] = 0.2

    def __call__(self, observation: Observation) -> Scalar:
        context = observation.context
        terms, sign, spread = self.terms_at(context), context["sign"], context["spread"]
        table = observation.features.reshape(len(sign), -1)
        harms = table[:, 0]
        if table.shape[1] > 1:
            moved, unmoved = (jnp.maximum(1 - jnp.abs(x[..., None] - _KNOTS), 0) for x in (self._window, np.zeros(1)))
            harms += jnp.vecdot(table[:, 1:], (moved - unmoved).swapaxes(0, 1).reshape(len(sign), -1))
        length = jnp.maximum(sign * (terms.exit - terms.strike) / spread, 0.1 * self.width)
        beyond = (harms - sign * terms.strike) / spread
        return (terms.limit / length) @ smooth_payout(beyond, 1.0, 0.0, length, smoothing=self.width)

    @property
    def _window(self) -> Float[Array, "3 covers"]:
        return jnp.clip(self.moves.window, _KNOTS[0], _KNOTS[-1])

    def terms_at(self, context: Context) -> SheetTerms:
        """Give the terms for one site. A pinned term has no freedom, and the others keep clear of it."""
        moves, sign = self.moves, context["sign"]
        first, last, threshold = (context[x] + context[f"{x}_unit"] * self._window[n] for n, x in enumerate(_WINDOW))
        first, last = jnp.maximum(first, 0), jnp.minimum(last, context["last_step"])

        # A total's strike follows the length of its window, so that the window can move.
        longer = jnp.where(context["grows"] > 0, (last - first + 1) / (context["last"] - context["first"] + 1), 1.0)
        shift = (longer - 1) * context["strike"] + sign * context["spread"] * (context["terms"] @ moves.strike)
        stretch = jnp.exp(context["free_length"] * (context["terms"] @ moves.length))
        span = (context["exit"] - context["strike"]) * stretch
        strike = context["strike"] + context["free_strike"] * shift
        strike = jnp.where(context["free_exit"] > 0, strike, context["exit"] - span)
        own = jnp.exp(context["free_limit"] * (context["terms"] @ moves.limit))
        limit = context["limit"] * jnp.where(context["free_rate"] > 0, own, stretch)
        limit = jnp.where(span != 0, jnp.minimum(limit, context["most_rate"] * jnp.abs(span)), limit)
        return SheetTerms(first, last, threshold, strike, strike + span, limit)


@dataclass(frozen=True)
class SheetDraft:
    """A sheet in training, with the scales that its terms move in."""

    sheet: Sheet
    spread: Float[np.ndarray, "sites covers"]  # of each cover's value
    worst: Float[np.ndarray, "sites covers"]  # on record, signed so that more is worse
    worst_day: Float[np.ndarray, "sites covers"]  # the most that one day has added to degree days
    daily_spread: Float[np.ndarray, " covers"]  # of its variable
    regions: Float[np.ndarray, "sites terms"]
    most_rate: Float[np.ndarray, "sites covers"] | float = 1e9
    state: dict[str, np.ndarray] = field(default_factory=dict)  # where the training loop stopped

    def index(self, panel: Panel, moves_windows: bool) -> Index:
        """Make an index of the sheet. Without `moves_windows`, the panel's features must be the sheet's `harms`."""
        assert panel.layout is not None
        sheet, sites, free = self.sheet, len(self.sheet.cap), self._freedom(moves_windows)
        step = SmoothSheet.window_unit * (sheet.terms.last - sheet.terms.first + 1)
        is_length = [cover.measure == "wettest days" for cover in sheet.kept]
        units = step, step, SmoothSheet.threshold_unit * np.where(is_length, sheet.terms.threshold, self.daily_spread)
        found = (
            free | vars(sheet.terms) | {"sign": sheet.signs, "grows": [x.kind.grows_with_window for x in sheet.kept]}
        )
        found |= {f"{term}_unit": free[f"free_{term}"] * unit for term, unit in zip(_WINDOW, units, strict=True)}
        found |= {"most_rate": self.most_rate + 0 * self.spread}
        context = {name: sheet.padded(values) for name, values in found.items()}
        context |= {"spread": sheet.padded(self.spread, 1.0), "terms": self.regions}
        context |= {"last_step": 1.0 * panel.layout.last_steps(panel.sites)}
        context = {name: np.broadcast_to(values, (sites, values.shape[-1])) for name, values in context.items()}

        transform: Transform = Anomalies(np.zeros((sites, 1, sheet.slots)), np.eye(sheet.slots))
        if moves_windows:
            start, unit = (np.stack([context[term + end] for term in _WINDOW], axis=-1) for end in ("", "_unit"))
            trials = np.vstack([np.zeros(3), np.kron(np.eye(3), _KNOTS[:, None])])
            transform = NearbyHarms(SheetKinds.of(sheet), start[:, :, None] + unit[:, :, None] * trials)
        none = np.zeros((self.regions.shape[1], sheet.slots))
        moves = Moves(none, none, none, np.zeros((3, sheet.slots)))
        return Index(transform, SmoothSheet(moves), np.zeros(sites), np.ones(sites), context, None)

    def _freedom(self, moves_windows: bool) -> dict[str, np.ndarray]:
        sheet = self.sheet
        free = {term: ~sheet.is_pinned(term) for term in (*vars(sheet.terms), "rate")}
        free["length"] = (free["strike"] | free["exit"]) & (free["rate"] | free["limit"])
        free["threshold"] = self.free_thresholds
        for term in _WINDOW:
            free[term] &= moves_windows
        return {f"free_{term}": flags for term, flags in free.items()}

    @property
    def free_thresholds(self) -> np.ndarray:
        has_one = [cover.measure not in ("total", "mean") for cover in self.sheet.kept]
        return ~self.sheet.is_pinned("threshold") & np.array(has_one, bool)

    @property
    def has_free_windows(self) -> bool:
        free = self._freedom(True)
        return any(free[f"free_{term}"].any() for term in _WINDOW)

    def moved(self, index: Index) -> "SheetDraft":
        """Give the draft with the terms that a trained `index` has reached. A pinned one keeps every digit."""
        sheet, found = self.sheet, vars(jax.vmap(index.module.terms_at)(index.context))
        found = {term: np.asarray(values, float)[:, : len(sheet.kept)] for term, values in found.items()}
        is_free = self._freedom(isinstance(index.transform, NearbyHarms))
        moved = [term for term in found if is_free[f"free_{term}"].any()]
        terms = {term: np.where(is_free[f"free_{term}"], found[term], getattr(sheet.terms, term)) for term in moved}
        return replace(self, sheet=sheet.with_terms(**terms))

    def only(self, flags: np.ndarray) -> "SheetDraft":
        """Give the draft with the flagged covers."""
        by_cover = ("spread", "worst", "worst_day", "daily_spread", "most_rate")
        kept: dict = {name: x[..., flags] for name in by_cover if np.ndim(x := getattr(self, name))}
        return replace(self, sheet=self.sheet.only(flags), **kept)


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
