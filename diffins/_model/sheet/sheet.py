"""A term sheet as it is paid on: each site's terms, and the exact payout of each cover."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ... import covers
from ..._common.arrays import Array, Context, PerCell, PerUnit, ratio
from ..._common.rounding import to_digits
from ..._data.panel import Panel
from ..._data.weather import Weather, WeatherBlock
from ..._reading.layout import Layout
from ..._runtime import ByCell, ZoneArray, exactly_over_zones
from ..contracts import Contracts
from ..design import Design
from ..index import Anomalies, Index, LinearModule
from ..index.index import at_sites
from .measures import MEASURES, TIE, Measure, Window


class SheetCover(eqx.Module):
    """What a cover is, in every zone."""

    name: str
    measure: str
    variable: int
    side: int  # 1 where a day counts above the threshold, and −1 below
    sign: int  # 1 where it pays above the strike, and −1 below
    pinned: tuple[str, ...] = ()  # fields of `SheetTerms`, and "rate"

    @property
    def kind(self) -> Measure:
        return MEASURES[self.measure]

    def unit(self, layout: Layout) -> str:
        """Give the unit of its strike and exit."""
        variable = layout.variables[self.variable]
        return (
            "mm" if variable == layout.rain and not self.kind.counts_days else self.kind.unit(layout.unit_of(variable))
        )


class SheetTerms(eqx.Module):
    """Each is of shape (sites, covers)."""

    first: Any  # steps, both included
    last: Any
    threshold: Any
    strike: Any
    exit: Any
    limit: Any  # as a share of the sum insured


class Sheet(eqx.Module):
    """It serves an index as its covers. The features are the covers' payouts, and the predicted loss is their sum."""

    kept: list[SheetCover]
    terms: SheetTerms
    cap: np.ndarray  # (sites,)
    slots: int  # features beyond the covers kept are 0, so that every fold has one shape
    is_cap_pinned: bool = False
    title: str = ""
    sum_insured: float = 1.0  # what the limits are written for
    currency: str = ""

    with_summaries: ClassVar[bool] = False

    def feature_names(self, summaries: list[str]) -> list[str]:
        return [cover.name for cover in self.kept] + [f"unused {n + 1}" for n in range(len(self.kept), self.slots)]

    def features(self, weather: Weather) -> ZoneArray:
        return self._cells(weather, None)

    def values(self, weather: Weather) -> ZoneArray:
        """What each cover measures."""
        return self._cells(weather, self.padded(np.abs(self.signs)))

    def harms(self, weather: Weather) -> ZoneArray:
        """The values, signed so that more is worse."""
        return self._cells(weather, self.padded(self.signs))

    def _cells(self, weather: Weather, factors: np.ndarray | None) -> ZoneArray:
        terms = at_sites(jax.tree.map(self.padded, self.terms), weather.site)
        return _of_covers(weather, terms, kinds=SheetKinds.of(self), factors=factors)

    def padded(self, by_cover: Any, value: float = 0.0) -> np.ndarray:
        """To the number of slots, along the last axis."""
        ends = [(0, 0)] * (np.ndim(by_cover) - 1) + [(0, self.slots - len(self.kept))]
        return np.pad(np.asarray(by_cover, float), ends, constant_values=value)

    @property
    def signs(self) -> np.ndarray:
        return np.array([cover.sign for cover in self.kept], float)

    def is_pinned(self, term: str) -> np.ndarray:
        return np.array([term in cover.pinned for cover in self.kept], bool)

    @property
    def scalable(self) -> np.ndarray:
        """Whether each cover's limit may change on its own."""
        return ~(self.is_pinned("limit") | self.is_pinned("rate"))

    def with_terms(self, **changes: np.ndarray) -> "Sheet":
        return replace(self, terms=replace(self.terms, **changes))

    def only(self, flags: np.ndarray) -> "Sheet":
        """Give the sheet with the flagged covers."""
        kept = [cover for cover, is_kept in zip(self.kept, flags, strict=True) if is_kept]
        return replace(self, kept=kept, terms=jax.tree.map(lambda terms: terms[:, flags], self.terms))

    def at(self, sites: np.ndarray) -> "Sheet":
        return replace(self, terms=jax.tree.map(lambda terms: terms[sites], self.terms), cap=self.cap[sites])

    def in_money(self, shares: np.ndarray) -> np.ndarray:
        return to_digits(shares * self.sum_insured)

    @property
    def most_paid(self) -> np.ndarray:
        return np.minimum(self.cap, self.terms.limit.sum(axis=1).round(12))

    def design(self, panel: Panel, quote_factor: float = 1.0) -> Design:
        ones = np.ones(len(self.cap))
        transform = Anomalies(np.zeros((len(ones), 1, self.slots)), np.eye(self.slots))
        index = Index(transform, SumOfCovers(self.slots), 0 * ones, ones, {}, None, self)
        contracts = Contracts.ramps(1.0 * (self.most_paid > 0), 0 * ones, self.most_paid)
        return Design(index, replace(contracts, quote_factor=quote_factor * ones), panel.zone_of_site)

    def typical(self, layout: Layout) -> list[dict[str, Any]]:
        """Each cover's middling terms, and how far its window varies between sites."""
        calendar, found = layout.calendar, []
        middle = jax.tree.map(lambda terms: np.sort(terms, axis=0)[len(terms) // 2].tolist(), self.terms)
        for number, cover in enumerate(self.kept):
            has_own = cover.kind.has_daily_threshold
            found.append(
                {
                    "name": cover.name,
                    "measure": cover.measure,
                    "variable": layout.variables[cover.variable],
                    "direction": "above" if (cover.side if has_own else cover.sign) > 0 else "below",
                    "threshold": (middle.threshold if has_own else middle.strike)[number],
                    "from": calendar.month_day(middle.first[number]),
                    "to": calendar.month_day(middle.last[number], end=True),
                    "earliest": calendar.month_day(self.terms.first[:, number].min()),
                    "latest": calendar.month_day(self.terms.last[:, number].max(), end=True),
                    "unit": cover.unit(layout),
                }
                | {name: getattr(middle, name)[number] for name in ("strike", "exit", "limit")}
            )
        return found


class SumOfCovers(LinearModule):
    size: int

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return np.ones(self.size, np.float32)


class SheetKinds(eqx.Module):
    """The covers as arrays, so that no choice of them recompiles."""

    measure: Int[Array, "*covers"]
    variable: Int[Array, "*covers"]
    side: Int[Array, "*covers"]
    sign: Int[Array, "*covers"]  # 0 in an empty slot
    # How many of the measures are compiled. The search for covers offers only the first four.
    measures: int = eqx.field(static=True)

    @classmethod
    def of(cls, sheet: Sheet) -> "SheetKinds":
        rows = [(list(MEASURES).index(each.measure), each.variable, each.side, each.sign) for each in sheet.kept]
        measure, variable, side, sign = sheet.padded(np.reshape(rows, (-1, 4)).T).astype(np.int32)
        return cls(measure, variable, side, sign, 4 if measure.max() < 4 else len(MEASURES))

    def window(self, weather: WeatherBlock, first: PerUnit, last: PerUnit, threshold: PerUnit) -> Window:
        """Give the window for one cover, inside a pass."""
        series = weather.variable(self.variable).astype(float)
        inside = covers.smooth_window(series.shape[-1], first, last, softness=0)[:, :, None]
        return Window(series, inside, weather.days, threshold[..., None, None], self.side)

    def value(self, weather: WeatherBlock, *terms: PerUnit) -> PerCell:
        window = self.window(weather, *terms)
        measures = list(MEASURES.values())[: self.measures]
        return jax.lax.switch(self.measure, [partial(each.value, window) for each in measures])


@exactly_over_zones
def _of_covers(weather: WeatherBlock, terms: SheetTerms, *, kinds: SheetKinds, factors: Array | None) -> ByCell:
    """Each cover's payout, or its value times any factor."""

    def of_cover(cover: tuple[SheetKinds, SheetTerms]) -> PerCell:
        return cover[0].value(weather, cover[1].first, cover[1].last, cover[1].threshold)

    by_cover = jax.tree.map(lambda values: jnp.moveaxis(values, 2, 0), terms)
    values = jnp.moveaxis(jax.lax.map(of_cover, (kinds, by_cover)), 0, -1)
    by_cell = jax.tree.map(lambda values: values[:, :, None], terms)
    return ByCell(cover_payout(values, by_cell, kinds.sign) if factors is None else factors * values)


def cover_payout(value: Array, terms: SheetTerms, sign: Array) -> Array:
    """A cover whose exit is its strike pays all or nothing. For NumPy and JAX arrays alike."""
    beyond, length = sign * (value - terms.strike), sign * (terms.exit - terms.strike)
    share = (length > 0) * (beyond > TIE) * ratio(beyond, length).clip(0, 1) + (length <= 0) * (beyond >= -TIE)
    return terms.limit * share
