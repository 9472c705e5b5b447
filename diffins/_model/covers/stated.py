"""Several covers with each site's terms: their exact values, their words, and the weather that they read."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array
from ..._data.weather import Weather, WeatherBlock
from ..._reading.calendar import Calendar
from ..._reading.layout import DRY_RUN, Layout
from ..._runtime import ByCell, ZoneArray, exactly_over_zones
from ..index.index import at_sites
from .language import Composition, Term, composed
from .payouts import WAYS
from .steps import Column, Counted, Fault, PeriodLimit, Scale, Season, Step, Terms, Windowed, Wording

BySiteAndCover = dict[str, Float[np.ndarray, "sites covers"]]  # by term, with 0 where a cover has no such term
SERIES = {"tmax": "the day's highest temperature", "tmin": "the day's lowest temperature", "rain": "the day's rain"}


class StatedCover(eqx.Module):
    """What a cover is, in every zone."""

    name: str
    statement: str  # as `composed` takes it
    rows: tuple[int, ...] | None = None  # of its columns, once it has met the weather
    pinned: tuple[str, ...] = ()  # the keys of the terms that training leaves alone

    @classmethod
    def simple(cls, name: str, measure: str, variable: int, side: int, sign: int, pinned: tuple = ()) -> "StatedCover":
        """Give a cover of one measure and one strike. Any daily threshold counts the days on that `side` of it."""
        keys = {"measure": measure, "of": "", "pays": "above" if sign > 0 else "below"}
        keys |= {"above" if side > 0 else "below": ""} if measure in ("degree days", "days", "longest spell") else {}
        return cls(name, json.dumps(keys), (variable,), pinned)

    @property
    def steps(self) -> Composition:
        return composed(self.statement, self.rows)

    @property
    def keys(self) -> dict[str, Any]:
        return json.loads(self.statement)

    def of_kind(self, *kinds: str) -> list[str]:
        return [key for key, term in self.steps.terms.items() if term.kind in kinds]

    @property
    def sign(self) -> int:
        """Give 1 where it pays above its strike, and −1 below."""
        return WAYS[self.keys["pays"]][0]

    def variable(self, layout: Layout) -> str:
        return ", ".join(dict.fromkeys(layout.variables[row] for row in self.rows or ()))

    def span(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Give the first and the last step that it can read."""
        spans = np.array([step.window.span(terms) for step, _ in self.reads()])
        return spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)

    def faults(self, terms: Terms, last_step: np.ndarray) -> Iterator[Fault]:
        for step in self.steps.last_step.walk():
            yield from step.faults(terms, last_step)

    def reads(self) -> Iterator[tuple[Windowed, int]]:
        """Go through its steps that read the weather, with the row of each column that they read."""
        for step in self.steps.value.walk():
            if isinstance(step, Windowed) and not isinstance(step.series, PeriodLimit):
                yield from ((step, each.row) for each in step.series.walk() if isinstance(each, Column))


def unit_of(scale: Scale, layout: Layout) -> str:
    if scale.row is None:
        return scale.sort if scale.sort in ("days", "%") else ""
    variable = layout.variables[scale.row]
    unit = layout.unit_of(variable)
    if scale.sort == "degree days" and variable != layout.rain:
        return {"°C": "°C days", "mm": "mm days", "mm a day": "mm"}.get(unit, "")
    return unit


def as_written(number: float) -> str:
    return f"{number:,.7g}".replace("-", "−")


def wording(cover: StatedCover, terms: Terms, layout: Layout, calendar: Calendar, money: Callable = str) -> Wording:
    """Put one site's terms into words."""

    def in_words(term: Term, value: float) -> str:
        if term.kind == "date":
            return calendar.date_name(int(value), end=term.path[-1] == "to")
        if term.kind == "count":
            return f"{calendar.step} {value + 1:.0f}"
        unit = "day" if value == 1 and term.scale.sort == "days" else unit_of(term.scale, layout)
        return money(value) if term.kind == "money" else f"{as_written(value)} {unit}".replace(" %", "%").strip()

    roles = {getattr(layout, role): words for role, words in SERIES.items()}
    variables = [roles.get(name, name) if layout.step_of(name) == "day" else name for name in layout.variables]
    return Wording({key: in_words(x, terms[key]) for key, x in cover.steps.terms.items() if key in terms}, variables)


def read_by(kept: list[StatedCover], terms: BySiteAndCover, layout: Layout, sites: int) -> Bool[np.ndarray, "..."]:
    """(sites, measured, steps): flags for the weather that the covers can read."""
    steps = np.arange(layout.calendar.steps)
    read = np.zeros((sites, len(layout.measured), len(steps)), bool)
    for number, cover in enumerate(kept):
        for step, row in cover.reads():
            first, last = step.window.span({key: values[:, number] for key, values in terms.items()})
            last = last + isinstance(step.window.dates, Counted)  # a count steps over a leap day
            name, rows = layout.variables[row], [row]
            if name not in layout.measured:  # it runs on from the season's first day
                sources = [layout.rain] if name == DRY_RUN else [layout.tmax, layout.tmin, layout.rain]
                first, rows = 0 * first, [layout.measured.index(source or "") for source in sources]
            read[:, rows] |= ((steps >= first[:, None]) & (steps <= last[:, None]))[:, None]
    return read


def slots_for(kept: list[StatedCover], layout: Layout, sites: list[str]) -> Int[np.ndarray, "sites steps"] | None:
    """Give each site's `Season.slots`, if any cover needs to know where its dekads or months begin."""
    if not any(isinstance(step, PeriodLimit) for cover in kept for step in cover.steps.value.walk()):
        return None
    if (bounds := layout.bounds(sites)) is None:
        return np.tile(layout.calendar.first_slots, (len(sites), 1))
    return (bounds[:, :1] + np.arange(layout.calendar.steps)) % 366


class _Shape(NamedTuple):
    """Some steps, without the whole numbers in them: their rows and signs. Covers of one shape share their code."""

    tree: Any
    leaves: tuple

    @classmethod
    def of(cls, steps: tuple[Step, ...]) -> tuple["_Shape", list[int]]:
        leaves, tree = jax.tree.flatten(steps)
        numbers = [leaf for leaf in leaves if type(leaf) is int]
        return cls(tree, tuple(int if type(leaf) is int else leaf for leaf in leaves)), numbers

    def values(self, numbers: Int[Array, " numbers"], season: Season) -> Float[Array, "zones units periods steps"]:
        given = iter(numbers)
        steps = jax.tree.unflatten(self.tree, [next(given) if leaf is int else leaf for leaf in self.leaves])
        cells = (*season.weather.features.shape[:3], 1)
        return jnp.concatenate([jnp.broadcast_to(step.value(season), cells) for step in steps], axis=-1)


class _Program(eqx.Module):
    shapes: tuple[_Shape, ...] = eqx.field(static=True)
    shape: Int[Array, " slots"]  # from 1, and 0 in an empty slot
    numbers: Int[Array, "slots numbers"]
    mix: Float[Array, "slots steps"]


def cover_cells(
    weather: Weather,
    steps: Sequence[tuple[Step, ...]],
    mix: Float[np.ndarray, "covers steps"],
    terms: BySiteAndCover,
    size: int = 0,
    usual: Sequence[tuple[Step, ...]] = (),
    slots: np.ndarray | None = None,
    after_features: bool = False,
) -> ZoneArray:
    """Work out, for each cover, the values of its `steps` times their `mix`, added up. Pad that to any `size` with 0.

    The `usual` steps are always compiled, so that no choice among those compiles again.
    """
    own, size = [_Shape.of(each) for each in [*usual, *steps]], size or len(steps)
    shapes, most = tuple(dict.fromkeys(shape for shape, _ in own)), max(len(numbers) for _, numbers in own)
    rows = [[1 + shapes.index(shape), *numbers, *[0] * (most - len(numbers))] for shape, numbers in own[len(usual) :]]
    table = padded(np.reshape(rows, (-1, most + 1)).T, size).T.astype(np.int32)
    program = _Program(shapes, table[:, 0], table[:, 1:], padded(mix.T, size).T)
    by_unit = at_sites(({key: padded(values, size) for key, values in terms.items()}, slots), weather.site)
    return _cells(weather, *by_unit, program=program, after_features=after_features)


def padded(by_cover: Any, size: int, value: float = 0.0) -> np.ndarray:
    ends = [(0, 0)] * (np.ndim(by_cover) - 1) + [(0, size - np.shape(by_cover)[-1])]
    return np.pad(np.asarray(by_cover, float), ends, constant_values=value)


@exactly_over_zones
def _cells(
    weather: WeatherBlock, terms: dict, slots: Array | None, *, program: _Program, after_features: bool
) -> ByCell:
    def of_cover(cover: tuple[_Program, dict]) -> Array:
        own, season = cover[0], Season(weather, cover[1], None if slots is None else slots[:, :, None])
        branches = [partial(shape.values, own.numbers, season) for shape in own.shapes]
        values = jax.lax.switch(own.shape, [lambda: jnp.zeros((*weather.features.shape[:3], len(own.mix))), *branches])
        return jnp.sum(values * own.mix, axis=-1)

    by_cover = {key: jnp.moveaxis(values, 2, 0)[..., None, None] for key, values in terms.items()}
    values = jnp.moveaxis(jax.lax.map(of_cover, (program, by_cover)), 0, -1)
    return ByCell(jnp.concatenate([weather.features, values], axis=-1) if after_features else values)


def named(cover: StatedCover, layout: Layout) -> StatedCover:
    """Give a cover that is stated by the names of its columns alone, as a sheet's file has it."""
    keys = cover.keys
    if keys.get("of") == "" and cover.rows:
        keys["of"] = layout.variables[cover.rows[0]]
    return replace(cover, statement=json.dumps(keys), rows=None)
