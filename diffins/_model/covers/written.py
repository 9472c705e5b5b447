"""Covers as a contract states them, in whole steps and round thresholds, and the perils that a layout allows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array, PerCell
from ..._data.panel import Panel
from ..._data.splits import evenly_spaced
from ..._data.weather import Weather, WeatherBlock
from ..._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS, Layout
from ..._runtime import ByCell, ZoneArray, exactly_over_zones
from ..index.index import BySite, at_sites
from .forms import FORMS, Form


@dataclass(frozen=True)
class Peril:
    name: str
    variable: int  # its row in a season's series
    sign: int  # 1 where too much harms, and −1 where too little does
    form: str
    quantiles: tuple[float, ...] = ()  # where the search tries a daily threshold, counted from the harmless end

    @property
    def over_window(self) -> bool:
        """Such a threshold is each zone's normal plus one offset, since totals and means differ widely by place."""
        return FORMS[self.form].over_window


class PerilKinds(NamedTuple):
    """Perils or covers as arrays, so that no choice of them recompiles."""

    variable: Int[Array, "*covers"]
    sign: Int[Array, "*covers"]
    form: Int[Array, "*covers"]  # its place in `FORMS`
    over_window: Bool[Array, "*covers"]
    is_total: Bool[Array, "*covers"]

    @classmethod
    def of(cls, perils: Sequence[Any]) -> "PerilKinds":
        numbers = np.array([(each.variable, each.sign, list(FORMS).index(each.form)) for each in perils], np.int32)
        flags = np.array([(FORMS[each.form].over_window, FORMS[each.form].is_total) for each in perils])
        return cls(*numbers.T, *flags.T)

    def by_form(self, value: Callable[[Form], Float[Array, "*cells"]]) -> Float[Array, "*cells"]:
        """Give, for one cover, in compiled code: what `value` gives for its form."""
        return jax.lax.switch(self.form, [partial(value, form) for form in FORMS.values()])


_ORDINARY_TO_RARE = (0.5, 0.7, 0.85, 0.95)
_RARE = (0.85, 0.97)  # most days have no rain at all, and most dry runs are short


def perils_of(layout: Layout) -> list[Peril]:
    names = {
        layout.tmax: ("heat", "cool days"),
        layout.tmin: ("warm nights", "cold nights"),
        SOIL_WATER: ("wet soil", "dry soil"),
    }
    perils = []
    for number, variable in enumerate(layout.variables):
        if variable == DRY_RUN:
            perils.append(Peril("dry spells", number, 1, "count", _RARE))
        elif variable == WATER_STRESS:
            perils.append(Peril(WATER_STRESS, number, 1, "daily", _ORDINARY_TO_RARE))
        elif variable == layout.rain:
            perils += [Peril("rain deficit", number, -1, "total"), Peril("excess rain", number, 1, "total")]
            perils += [Peril("heavy rain", number, 1, "daily", _RARE)] if layout.has_dry_run else []
        else:
            high, low = names.get(variable, (f"high {variable}", f"low {variable}"))
            form = "daily" if variable in names or layout.quantity(variable).is_temperature else "mean"
            perils += [Peril(high, number, 1, form, _ORDINARY_TO_RARE), Peril(low, number, -1, form, _ORDINARY_TO_RARE)]
    return perils


_SITES_FOR_A_MEDIAN = 5000


class Cover(eqx.Module):
    name: str
    variable: int
    sign: int
    form: str
    first: BySite[np.ndarray]  # steps, both included
    last: BySite[np.ndarray]
    threshold: BySite[np.ndarray]

    @property
    def direction(self) -> str:
        return "above" if self.sign > 0 else "below"

    def typical(self, panel: Panel) -> dict[str, Any]:
        """The terms at a middling site, and how far the window's start varies between sites."""
        assert panel.layout is not None
        some = evenly_spaced(np.ones(len(self.first), bool), _SITES_FOR_A_MEDIAN)
        terms = self.first[some], self.last[some], self.threshold[some]
        first, last, threshold = (np.sort(values)[len(values) // 2].item() for values in terms)
        layout, calendar = panel.layout, panel.layout.calendar
        return {
            "name": self.name,
            "variable": layout.variables[self.variable],
            "direction": self.direction,
            "threshold": threshold,
            "from": calendar.month_day(first),
            "to": calendar.month_day(last, end=True),
            "earliest": calendar.month_day(int(self.first.min())),
            "latest": calendar.month_day(int(self.last.max()), end=True),
        }


def within_seasons(first: np.ndarray, last: np.ndarray, layout: Layout, sites: list[str]) -> tuple[np.ndarray, ...]:
    """(sites, covers) windows, cut at each season's end. One that would lose over half its days starts earlier."""
    end, is_leap_day = layout.last_steps(sites), layout.days(sites, np.array([2001]))[:, 0] == 0
    first = np.where(last > end, np.minimum(first, end - (last - first) // 2).clip(0), first)
    last = np.minimum(last, end)
    alone = (first == last) & np.take_along_axis(is_leap_day, first, axis=1)  # it would be empty in most years
    return np.maximum(first - alone, 0), np.minimum(last + alone, end)


class Covers(eqx.Module):
    """What an index adds to dated weather's summaries, or uses in their place."""

    kept: list[Cover]
    slots: int  # features beyond the covers kept are 0, so that every fold has one shape
    with_summaries: bool

    def feature_names(self, summaries: list[str]) -> list[str]:
        names = [f"cover {number + 1}: {cover.name}" for number, cover in enumerate(self.kept)]
        names += [f"cover {number + 1}: unused" for number in range(len(self.kept), self.slots)]
        return [*summaries, *names] if self.with_summaries else names

    def features(self, weather: Weather) -> ZoneArray:
        if not self.kept:
            return _values(weather, None, kinds=None, used=np.zeros(self.slots), with_summaries=self.with_summaries)
        padded, used = self.kept + self.kept[:1] * (self.slots - len(self.kept)), np.arange(self.slots) < len(self.kept)
        terms = np.stack([1.0 * np.column_stack([each.first, each.last, each.threshold]) for each in padded], axis=1)
        terms = at_sites(terms, weather.site)
        return _values(weather, terms, kinds=PerilKinds.of(padded), used=used, with_summaries=self.with_summaries)


@exactly_over_zones
def _values(
    weather: WeatherBlock,
    terms: Float[Array, "zones units covers 3"],
    *,
    kinds: PerilKinds | None,
    used: Float[Array, " covers"],
    with_summaries: bool,
) -> ByCell:
    def of_cover(cover: tuple[PerilKinds, Float[Array, "zones units 3"]]) -> PerCell:
        kind, (first, last, threshold) = cover[0], jnp.moveaxis(cover[1], -1, 0)[..., None]
        series = kind.sign * weather.variable(kind.variable).astype(float)
        return kind.by_form(lambda form: form.exact(series, kind.sign * threshold, first, last, weather.days))

    values = jnp.zeros((*weather.features.shape[:3], len(used)))
    if kinds is not None:
        values = used * jnp.moveaxis(jax.lax.map(of_cover, (kinds, jnp.moveaxis(terms, 2, 0))), 0, -1)
    return ByCell(jnp.concatenate([weather.features, values], axis=-1) if with_summaries else values)
