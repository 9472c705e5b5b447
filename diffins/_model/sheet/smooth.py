"""A term sheet whose terms are parameters."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, Scalar, ratio
from ..._data.device_panel import Summary
from ..._data.weather import WeatherBlock
from ...losses import smooth_payout
from ..index import Index, Observation, PredictorModule
from ..index.index import Inputs, Transform
from .sheet import Sheet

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
