"""Covers whose windows and thresholds are parameters, and their fit by least squares."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PyTree

from ... import covers
from ..._common.arrays import Array, Context, Scalar, ratio
from ..._common.rounding import round_step, to_multiple
from ..._data.device_panel import DevicePanel, PanelBlock, unit_sums
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime import Common, fetch, over_zones, program
from ..index import Index, Observation, PredictorModule
from ..index.index import BySite, Inputs, Transform, at_sites, cell_inputs, site_arrays
from ..index.preprocessing import Preprocessing, site_mean, standardised
from .search import Candidate, TrainingSet, centred, per_day, weight_and_target
from .written import Cover, PerilKinds, within_seasons

PerCover = Float[Array, " covers"]


class Terms(NamedTuple):
    """Each is of order 1, so that one learning rate serves all."""

    middle: PerCover  # of the window, as a share of the season
    log_length: PerCover  # likewise
    threshold: PerCover  # in spreads, from where the search put it
    shift: Float[Array, "2"]  # of every window, for each standard deviation north and east

    def windows(
        self, place: Float[Array, "*sites 2"], steps: int
    ) -> tuple[Float[Array, "*sites covers"], Float[Array, "*sites covers"]]:
        """The first and last step, for places of shape (..., 2)."""
        middle = steps * (self.middle + (place @ self.shift)[..., None])
        half = steps * np.e**self.log_length / 2
        return middle - half, middle + half - 1


class CoverTables(Transform):
    """For each cover, what each block of a few days adds to it at each of five thresholds, flattened.

    A cover is then linear in its table, which makes a step many times quicker than on the days themselves. For a
    threshold on the window's total or mean, each of the five holds the block's plain sum.
    """

    kinds: PerilKinds
    centre: BySite[np.ndarray]  # (sites, covers, steps): the search's threshold, above any normal
    spread: np.ndarray  # (covers,)
    blocks: np.ndarray  # (steps, blocks): each step's share of the season, in its block

    recentred: ClassVar[bool] = True
    # In spreads, around the search's threshold. They reach to the next on its grid, and a quartic joins them.
    knots: ClassVar[tuple[float, ...]] = (-0.8, -0.4, 0.0, 0.4, 0.8)
    most_blocks: ClassVar[int] = 37  # five days each in a season of six months

    @property
    def size(self) -> int:
        return len(self.spread) * len(self.knots) * self.blocks.shape[1]

    def __call__(self, weather: WeatherBlock) -> Inputs:
        knots, blocks = np.array(self.knots, np.float32)[:, None], self.blocks

        def of_cover(
            cover: tuple[PerilKinds, Float[Array, "zones units steps"], Scalar],
        ) -> Float[Array, "zones units periods knots blocks"]:
            kind, centre, spread = cover
            above = (per_day(weather, kind) - centre[:, :, None])[..., None, :]
            beyond = kind.by_step(above, knots * spread)
            return jnp.where(kind.over_window, above / spread, beyond) @ blocks

        tables = jax.lax.map(of_cover, (self.kinds, jnp.moveaxis(self.centre, 2, 0), self.spread))
        return jnp.moveaxis(tables, 0, 3).reshape(*tables.shape[1:4], -1)


def _centres(panel: Panel, chosen: list[Candidate]) -> np.ndarray:
    kinds, thresholds = PerilKinds.of([each.peril for each in chosen]), np.array([each.threshold for each in chosen])
    normal = site_mean(panel.record, _daily_sums(panel.record, panel.weather, kinds=kinds))
    return (normal * kinds.over_window[:, None] + thresholds[:, None]).astype(np.float32)


@over_zones
def _daily_sums(
    block: PanelBlock, weather: WeatherBlock, *, kinds: PerilKinds
) -> Float[Array, "zones units covers steps"]:
    weight = block.weight.astype(jnp.float32)[..., None, :]
    return jnp.moveaxis(jax.lax.map(lambda kind: (weight @ per_day(weather, kind))[..., 0, :], kinds), 0, 2)


def smooth_values(
    terms: Terms, tables: Float[Array, "covers periods entries"], context: Context, width: Scalar
) -> Float[Array, "covers periods"]:
    """Give the covers' smoothed values for one site.

    Both forms are computed, so that no choice of perils recompiles.
    """
    share, over_window, knots = context["share"], context["over_window"][:, None] > 0, np.array(CoverTables.knots)
    first, last = terms.windows(context["place"], len(share))
    windows = covers.smooth_window(len(share), first, last, softness=width * len(share) / 6)
    powers = jnp.stack([terms.threshold**power for power in range(len(knots))], axis=-1)
    lagrange = powers @ np.linalg.inv(np.vander(knots, increasing=True)).astype(np.float32)
    basis = jnp.where(over_window, knots == 0, lagrange)
    totals = jnp.matvec(tables, (basis[:, :, None] * windows[:, None, :]).reshape(len(basis), -1))
    # The window's mean is then a series of one step.
    means = (totals / (windows @ share + 1e-6)[:, None])[..., None]
    excess = covers.smooth_excess(means, terms.threshold[:, None], 0, 0, smoothing=width, softness=0)
    return jnp.where(over_window, excess, totals)


class SmoothCovers(PredictorModule):
    terms: Terms
    weights: PerCover

    # In spreads of a cover's variable. Wide enough for a gradient, and narrow enough that rounding changes little.
    width: ClassVar[float] = 0.1

    def __call__(self, observation: Observation) -> Scalar:
        context, tables = observation.context, observation.features.reshape(len(self.weights), 1, -1)
        values = smooth_values(self.terms, tables, context, self.width)[:, 0]
        return values * context["scale"] @ self.weights - context["offset"]


@dataclass(frozen=True)
class CoverDraft:
    """Covers before their terms are rounded. Slots beyond those chosen repeat the first cover, and have no weight."""

    chosen: list[Candidate]
    tables: CoverTables
    days: np.ndarray  # of each step
    context: dict[str, np.ndarray]
    terms: Terms
    weights: np.ndarray

    # Least squares by Adam: the smoothing shrinks from one division of the search's grid to its final width.
    steps: ClassVar[int] = 40
    first_width: ClassVar[float] = 0.4
    # A step moves a window's middle by a hundredth of the season, and its length and threshold by a few per cent.
    rates: ClassVar[Terms] = Terms(0.012, 0.08, 0.06, 0.006)
    # Against the share of variance explained: a shift of a tenth of the season must explain another 0.5%.
    shift_penalty: ClassVar[float] = 0.5

    @classmethod
    def of(cls, sample: TrainingSet, chosen: list[Candidate], slots: int) -> "CoverDraft":
        panel, steps = sample.panel, len(sample.days)
        padded, sites = chosen + chosen[:1] * (slots - len(chosen)), len(panel.sites)
        edges, step = np.linspace(0, steps, min(steps, CoverTables.most_blocks) + 1), np.arange(steps)[:, None]
        overlap = np.clip(np.minimum(step + 1, edges[1:]) - np.maximum(step, edges[:-1]), 0, 1)
        blocks = (overlap * sample.days[:, None] / sample.days.sum()).astype(np.float32)
        spreads = np.array([each.spread for each in padded], np.float32)
        kinds = PerilKinds.of([each.peril for each in padded])
        tables = CoverTables(kinds, _centres(panel, padded), spreads, blocks)

        place = np.zeros((sites, 2))
        if panel.coordinates is not None:
            place = (panel.coordinates - panel.coordinates[0] + 180) % 360 - 180  # across the date line
            place = (place - place.mean(axis=0)) / np.maximum(place.std(axis=0), 1.0)
        alike = {"share": blocks.sum(axis=0), "over_window": 1.0 * kinds.over_window}
        context = {"place": place} | {name: np.tile(values, (sites, 1)) for name, values in alike.items()}
        first, last = np.array([(each.first, each.last) for each in padded]).T
        middle, length = (first + last + 1) / (2 * steps), (last + 1 - first) / steps
        terms = Terms(middle, np.log(length), np.zeros(slots), np.zeros(2))
        return cls(chosen, tables, sample.days, context, terms, np.zeros(slots))

    def by_least_squares(self, sample: TrainingSet) -> "CoverDraft":
        panel, (tables, rest) = sample.panel, site_arrays(self.tables)
        used = 1.0 * (np.arange(len(self.weights)) < len(self.chosen))
        by_unit = at_sites((tables, self.context), panel.site)
        fitted = _least_squares(panel, panel.weather, by_unit, rest=rest, terms=self.terms, used=used)
        terms, weights, scale = fetch(fitted)
        scales = np.tile(scale, (len(self.tables.centre), 1))
        return replace(self, terms=terms, weights=weights, context=self.context | {"scale": scales})

    def as_index(self, panel: Panel) -> Index:
        """Make an index of the draft, for training with the contracts."""
        context = self.context | {"offset": np.zeros(len(panel.sites))}
        module = SmoothCovers(self.terms, self.weights)
        index = replace(standardised(panel, Preprocessing()), transform=self.tables, module=module, context=context)
        offset = site_mean(panel, unit_sums(panel, index.output(panel.weather)))
        return replace(index, context=context | {"offset": offset})

    def written(self, panel: Panel) -> list[Cover]:
        """Write the covers for the panel's sites, with whole steps and round thresholds.

        The weightiest is first, and a cover whose weight is gone is dropped.
        """
        days, kept = self.days, []
        centres = _centres(panel, self.chosen + self.chosen[:1] * (len(self.weights) - len(self.chosen)))
        first, last = (np.round(edge).astype(int) for edge in self.terms.windows(self.context["place"], len(days)))
        first = np.clip(first, 0, len(days) - 1)
        assert panel.layout is not None
        first, last = within_seasons(first, np.clip(last, first, len(days) - 1), panel.layout, panel.sites)
        for number in np.argsort(-self.weights[: len(self.chosen)], kind="stable"):
            if self.weights[number] <= 0:
                break
            peril, spread = self.chosen[number].peril, float(self.tables.spread[number])
            inside = covers.window(len(days), first[:, number], last[:, number]) * days
            level = ratio(np.vecdot(inside, centres[:, number]), inside.sum(axis=1))
            threshold = peril.sign * (level + spread * self.terms.threshold[number])
            if peril.form == "total":
                threshold = np.maximum(threshold, 0) * inside.sum(axis=1)
                spread *= inside.sum(axis=1).mean()
            is_count = peril.form == "count"
            threshold = np.round(threshold).clip(0) if is_count else to_multiple(threshold, round_step(spread / 8))
            window = first[:, number], last[:, number]
            kept.append(Cover(peril.name, peril.variable, peril.sign, peril.form, *window, threshold))
        return kept


@partial(program, repeats=CoverDraft.steps)
def _least_squares(
    panel: DevicePanel, weather: WeatherBlock, by_unit: tuple, *, rest: CoverTables, terms: Terms, used: PerCover
) -> Common:
    """Variable projection: at each step the weights have a closed form, and only the terms need a gradient."""
    (own, context), (weight, target) = by_unit, weight_and_target(panel)
    tables = cell_inputs(weather, own, rest=rest).reshape(*weight.shape, len(used), -1).swapaxes(1, 2)
    context = jax.tree.map(lambda values: values.reshape(len(weight), -1), context)
    wanted = _whitened(target[None], weight)[0]

    def unexplained(terms: Terms, width: Scalar) -> tuple[Scalar, PyTree]:
        values = jax.vmap(partial(smooth_values, terms, width=width))(tables, context)
        columns = _whitened(values.swapaxes(0, 1), weight)
        scale = used / jnp.sqrt(jnp.sum(columns**2, axis=1) + 1e-12)
        columns *= scale[:, None]
        relation = columns @ wanted
        weights = jnp.linalg.solve(columns @ columns.T + 1e-2 * jnp.eye(len(used)), relation)
        explained = weights @ relation / (wanted @ wanted + 1e-12)
        return CoverDraft.shift_penalty * jnp.sum(terms.shift**2) - explained, (weights, scale)

    adam = optax.scale_by_adam(b1=0.8, b2=0.95)
    shortest = -jnp.log(context["share"].shape[-1] * 1.0)

    def step(carried: tuple[Terms, PyTree], elapsed: Scalar) -> tuple[tuple[Terms, PyTree], PyTree]:
        terms, state = carried
        width = CoverDraft.first_width * (SmoothCovers.width / CoverDraft.first_width) ** elapsed
        gradient, fitted = jax.grad(unexplained, has_aux=True)(terms, width)
        direction, state = adam.update(gradient, state)
        terms = jax.tree.map(
            lambda now, move, rate: now - (1 - elapsed) * rate * move, terms, direction, CoverDraft.rates
        )
        terms = terms._replace(threshold=jnp.clip(terms.threshold, CoverTables.knots[0], CoverTables.knots[-1]))
        inside = terms._replace(middle=jnp.clip(terms.middle, 0, 1), log_length=jnp.clip(terms.log_length, shortest, 0))
        return (inside, state), fitted

    (terms, _), (weights, scale) = jax.lax.scan(step, (terms, adam.init(terms)), jnp.linspace(0, 1, CoverDraft.steps))
    return Common((terms, weights[-1], scale[-1]))


def _whitened(
    values: Float[Array, "columns rows periods"], weight: Float[Array, "rows periods"]
) -> Float[Array, "columns cells"]:
    """Weigh the values as the columns of a weighted regression within rows."""
    return (centred(values, weight) * weight**0.5).reshape(len(values), -1)
