"""Covers as a contract states them, in whole steps and round thresholds, and the perils that a layout allows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array
from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._data.splits import evenly_spaced
from ..._data.weather import Weather, WeatherBlock
from ..._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS, Layout
from ..._runtime import ByCell, ZoneArray, exactly_over_zones
from ..index.index import BySite
from .stated import BySiteAndCover, StatedCover, cover_cells

# The covers that the search offers. Runs store these names. A count is of the days beyond a length of dry run.
MEASURE_OF_FORM = {"daily": "degree days", "count": "days", "total": "total", "mean": "mean"}


@dataclass(frozen=True)
class Peril:
    name: str
    variable: int  # its row in a season's series
    sign: int  # 1 where too much harms, and −1 where too little does
    form: str  # a key of `MEASURE_OF_FORM`
    quantiles: tuple[float, ...] = ()  # where the search tries a daily threshold, counted from the harmless end

    @property
    def over_window(self) -> bool:
        """Such a threshold is each zone's normal plus one offset, since totals and means differ widely by place."""
        return self.form in ("total", "mean")


class PerilKinds(NamedTuple):
    """Perils or covers as arrays, so that no choice of them recompiles."""

    variable: Int[Array, "*covers"]
    sign: Int[Array, "*covers"]
    over_window: Bool[Array, "*covers"]
    is_total: Bool[Array, "*covers"]  # its threshold is then learned as a daily rate, so that the window can move
    is_count: Bool[Array, "*covers"]

    @classmethod
    def of(cls, perils: Sequence[Peril]) -> "PerilKinds":
        numbers = np.array([(each.variable, each.sign) for each in perils], np.int32)
        flags = np.array([(each.over_window, each.form == "total", each.form == "count") for each in perils])
        return cls(*numbers.T, *flags.T)

    def by_step(self, series: Float[Array, "*cells"], threshold: Float[Array, "*#cells"]) -> Float[Array, "*cells"]:
        """Give, for one peril, what a day adds to its cover. A count's rises from 0 to 1, so that it has a gradient."""
        return jnp.clip(series - threshold, 0.0, jnp.where(self.is_count, 1.0, jnp.inf)).astype(series.dtype)


_ORDINARY_TO_RARE = (0.5, 0.7, 0.85, 0.95)
_RARE = (0.85, 0.97)  # most days have no rain at all, and most dry runs are short


_KINDS = {
    "drought": ("rain deficit", "dry spells", "dry soil", WATER_STRESS),
    "excess_rain": ("excess rain", "heavy rain", "wet soil"),
    "heat": ("heat", "warm nights"),
    "cold": ("cool days", "cold nights"),
}


def perils_of(layout: Layout, wanted: Sequence[str] = ()) -> list[Peril]:
    """List the perils that the weather allows. Any that are `wanted` are named by kind, by name or by column."""
    found: dict[str, list[Peril]] = {}
    for peril in (perils := _all_perils(layout)):
        kinds = [kind for kind, names in _KINDS.items() if peril.name in names]
        for name in (*kinds, peril.name, layout.variables[peril.variable]):
            found.setdefault(name.casefold().replace(" ", "_"), []).append(peril)
    keys = [name.casefold().replace(" ", "_") for name in wanted]
    for key in (key for key in keys if key not in found):
        raise InputError(
            f"contract.perils has {key!r}, which this weather cannot cover. Use any of: {', '.join(found)}."
        )
    return [peril for peril in perils if not keys or any(peril in found[key] for key in keys)]


def _all_perils(layout: Layout) -> list[Peril]:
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


def _stated(name: str, form: str, variable: int, sign: int) -> StatedCover:
    """A total or a mean counts as far as it lies beyond the threshold."""
    beyond = ("excess over", "shortfall from") if form in ("total", "mean") else ("above", "below")
    keys = {"measure": MEASURE_OF_FORM[form], "of": "", beyond[sign < 0]: ""}
    return StatedCover(name, json.dumps(keys), (variable,))


class Cover(eqx.Module):
    """A term of an index. It has no payout of its own."""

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

    @property
    def stated(self) -> StatedCover:
        return _stated(self.name, self.form, self.variable, self.sign)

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

    @property
    def stated(self) -> list[StatedCover]:
        return [cover.stated for cover in self.kept]

    @property
    def terms(self) -> BySiteAndCover:
        first, last, threshold = np.transpose([(x.first, x.last, x.threshold) for x in self.kept], (1, 2, 0))
        levels = {"threshold": threshold, "excess over": threshold, "shortfall from": threshold}
        return {"first": first, "last": last} | levels

    def features(self, weather: Weather) -> ZoneArray:
        if not self.kept:
            return _without_covers(weather, slots=self.slots, with_summaries=self.with_summaries)
        usual = [_stated("", form, 0, sign) for form in MEASURE_OF_FORM for sign in (1, -1)]
        steps, usual_steps = ([(cover.steps.value,) for cover in covers] for covers in (self.stated, usual))
        mix = np.ones((len(steps), 1))
        return cover_cells(weather, steps, mix, self.terms, self.slots, usual_steps, None, self.with_summaries)


@exactly_over_zones
def _without_covers(weather: WeatherBlock, *, slots: int, with_summaries: bool) -> ByCell:
    nothing = jnp.zeros((*weather.features.shape[:3], slots))
    return ByCell(jnp.concatenate([weather.features, nothing], axis=-1) if with_summaries else nothing)
