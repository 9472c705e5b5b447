"""Which covers to keep: forward selection from a grid of perils, thresholds and windows, judged on inner folds."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array, Scalar, ratio
from ..._data.device_panel import DevicePanel, unit_sums
from ..._data.panel import Panel
from ..._data.splits import in_one_block, inner_folds, shuffled_rank
from ..._data.weather import WeatherBlock
from ..._runtime import Common, fetch, program
from ..._runtime.blocks import padded_size
from ..evidence import unfetched_evidence
from ..index.preprocessing import gain_of, unit_mean
from ..quantiles import value_at_risk
from .written import Peril, PerilKinds


@dataclass(frozen=True)
class TrainingSet:
    """Its size is bounded, and every host has the whole of it."""

    panel: Panel

    # Neighbours share their weather, so more cells than about this add time and hardly any evidence.
    cells: ClassVar[int] = 12_000

    @classmethod
    def of(cls, panel: Panel) -> "TrainingSet":
        """Sample as many zones in every fold, so that all share a compilation."""
        rank = shuffled_rank(panel, 0) + len(panel.zones) * ~panel.known
        zones = max(cls.cells // (panel.site.shape[1] * len(panel.periods)), 1)
        zones = padded_size(zones) if zones > 8 else zones  # padding would cost as much as these
        return cls(in_one_block(panel, np.sort(np.argsort(rank)[:zones])))

    @cached_property
    def days(self) -> np.ndarray:
        """Each step's mean length. The search and the gradients need no more."""
        assert self.panel.days is not None
        return self.panel.days[: self.panel.period_count].mean(axis=0)


def weight_and_target(panel: DevicePanel) -> tuple[Float[Array, "rows periods"], Float[Array, "rows periods"]]:
    """Give the regression's weights and target, with a row for each unit.

    The weights sum to 1, and the target is the standardised loss.
    """
    cells = panel.cells
    departure = cells.loss - unit_mean(panel, unit_sums(panel, cells.loss))[..., None]
    spread = jnp.sqrt(unit_mean(panel, unit_sums(panel, departure**2)))
    target = ratio(departure, gain_of(panel, spread * (spread > 1e-5 * panel.losses.most[:, None]))[..., None])
    return cells.fitting_weight.reshape(-1, target.shape[-1]), target.reshape(-1, target.shape[-1])


def centred(values: Float[Array, "*batch rows periods"], weight: Float[Array, "*#batch rows periods"]) -> Array:
    return values - ratio(jnp.sum(values * weight, axis=-1, keepdims=True), weight.sum(axis=-1, keepdims=True))


def per_day(weather: WeatherBlock, kind: PerilKinds) -> Float[Array, "zones units periods steps"]:
    """(zones, units, periods, steps): one peril's signed variable, as a daily rate where it is a total."""
    values, days = weather.variable(kind.variable).astype(jnp.float32), weather.days.astype(jnp.float32)
    values = jnp.where(days == 0, jnp.roll(values, 1, axis=-1), values)  # a missing leap day looks like the day before
    if weather.own:  # what lies past a season's end mirrors its last days, as a window that is cut short would see
        length, steps = weather.bounds[..., 1:] + 1, jnp.arange(values.shape[-1])
        values = jnp.take_along_axis(values, jnp.minimum(steps % (2 * length), (-1 - steps) % (2 * length)), axis=-1)
    return kind.sign.astype(jnp.float32) * values / jnp.where(kind.is_total, jnp.maximum(days, 1), 1)


_CELLS_FOR_A_QUANTILE = 300  # each has a season of steps


class Candidate(NamedTuple):
    peril: Peril
    threshold: float  # on the peril's signed scale
    spread: float  # of what the threshold is compared with
    first: int
    last: int


class CoverSearch:
    # Windows start and end at this many even divisions of the season. Gradients then place them to the day.
    divisions = 12
    # For a window's total or mean, in its standard deviations beyond the normal. The first is all but linear.
    offsets = (-2.0, -0.5, 0.5)
    folds = 4
    # Of what the best number of covers explains on the inner folds.
    tolerance = 0.15
    # Of what those before it explain. A cover that adds less is noise, and would only lengthen the term sheet.
    least_gain = 0.005
    # Among thousands of candidates some fit by chance. None is kept unless those chosen without a fold predict it, by
    # this many standard deviations, which noise reaches about one time in a hundred.
    least_evidence = 2.3
    # A cover that is hardly ever above 0 would rest on one or two periods.
    least_active = 0.05

    @classmethod
    def best(cls, sample: TrainingSet, perils: list[Peril], most: int) -> list[Candidate]:
        panel, folds = sample.panel, inner_folds(sample.panel, cls.folds)
        if not folds:
            return []
        edges = np.unique(np.linspace(0, len(sample.days), cls.divisions + 1).round().astype(int))
        first, end = (edges[ends] for ends in np.triu_indices(len(edges), 1))
        levels = np.full((len(perils), max(len(cls.offsets), *(len(each.quantiles) for each in perils))), np.nan)
        for row, peril in zip(levels, perils, strict=True):
            own = cls.offsets if peril.over_window else peril.quantiles
            row[: len(own)] = own
        grid = _Grid(PerilKinds.of(perils), levels, first, end - 1, sample.days)
        train = np.array([*(fold.train for fold in folds), np.ones(len(panel.periods), bool)])
        test = np.array([fold.test for fold in folds])
        found = _search(panel, panel.weather, grid=grid, train=train, test=test, most=most)
        chosen, count, thresholds, spreads = fetch(found)
        peril, _, window = np.unravel_index(chosen[:count], grid.shape)
        terms = thresholds.tolist(), spreads.tolist(), grid.first[window].tolist(), grid.last[window].tolist()
        return [Candidate(perils[number], *own) for number, *own in zip(peril, *terms, strict=False)]


class _Grid(NamedTuple):
    """A candidate is a peril at one of its levels in one window."""

    kinds: PerilKinds
    levels: Float[Array, "perils levels"]  # offsets or quantiles, and NaN where a peril has fewer
    first: Int[Array, " windows"]
    last: Int[Array, " windows"]
    days: Float[Array, " steps"]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.levels.shape, len(self.first))

    def clashes(self, candidate: Int[Array, ""]) -> Bool[Array, " candidates"]:
        """A peril may be covered twice only in windows that lie apart."""
        peril, _, window = jnp.unravel_index(candidate, self.shape)
        touches = (self.first <= self.last[window] + 1) & (self.last >= self.first[window] - 1)
        return jnp.broadcast_to((jnp.arange(self.shape[0]) == peril)[:, None, None] & touches, self.shape).ravel()


class _Values(NamedTuple):
    """Of every candidate, less each row's mean."""

    by_peril: Float[Array, "perils rows periods candidates"]

    def summed(self, weights: Float[Array, "fits rows periods"]) -> Float[Array, "fits candidates"]:
        cells = self.by_peril.reshape(len(self.by_peril), weights[0].size, -1)
        flat = jnp.broadcast_to(weights.reshape(len(weights), -1), (len(cells), len(weights), cells.shape[1]))
        return (flat @ cells).swapaxes(0, 1).reshape(len(weights), -1)

    def of(self, candidate: Int[Array, ""]) -> Float[Array, "rows periods"]:
        peril, own = jnp.divmod(candidate, self.by_peril.shape[-1])
        return self.by_peril[peril, :, :, own]


@partial(program, repeats=10)
def _search(panel: DevicePanel, weather: WeatherBlock, *, grid: _Grid, train: Array, test: Array, most: int) -> Common:
    """The fits are those without each inner fold, and then that on all periods."""
    weight, target = weight_and_target(panel)
    of_peril = partial(_of_peril, weather, weight, grid)
    by_peril, thresholds, spreads, is_usable = jax.lax.map(of_peril, (grid.kinds, grid.levels))
    values, weights = _Values(by_peril), weight * train[:, None]
    chosen, slopes, sizes = _paths(values, is_usable.ravel(), weights, target, grid, most)

    fitted = jnp.einsum("kfc,kfcrt->kfrt", slopes, jnp.vectorize(values.of, signature="()->(r,t)")(chosen))
    unseen = jnp.einsum("kfrt,ft->krt", centred(fitted, weights)[:, :-1], 1.0 * test)
    unseen = jnp.concatenate([0 * unseen[:1], unseen])
    errors = jnp.sum(weight * (unseen - target) ** 2, axis=(1, 2))
    best = errors.argmin()
    strength = unfetched_evidence(panel, unseen[best].reshape(panel.cells.loss.shape)).strength
    # The ridge that weighs the covers shrinks a weak one, so only those that clearly cost accuracy are left out.
    count = most - (errors <= errors.min() + CoverSearch.tolerance * (errors[0] - errors.min()))[::-1].argmax()
    kept, count = chosen[count - 1, -1], sizes[count - 1, -1] * ((best > 0) & (strength >= CoverSearch.least_evidence))
    return Common((kept, count, thresholds.ravel()[kept], spreads.ravel()[kept]))


def _of_peril(
    weather: WeatherBlock, weight: Float[Array, "rows periods"], grid: _Grid, peril: tuple[PerilKinds, Array]
) -> tuple:
    """Search one peril, and give its candidates' values, thresholds and spreads, and whether each can be used."""
    (kind, levels), steps = peril, jnp.arange(len(grid.days))[:, None]
    harm, is_seen = per_day(weather, kind).reshape(*weight.shape, -1), weight > 0
    windows = ((steps >= grid.first) & (steps <= grid.last)) * grid.days[:, None]
    chance = ratio(weight, weight.sum(axis=1, keepdims=True))
    levels, is_level = jnp.nan_to_num(levels), ~jnp.isnan(levels)

    def over_window() -> tuple[Array, Array, Array]:
        means = harm @ (windows / windows.sum(axis=0))
        means -= chance[:, None] @ means  # the row's normal
        spread = jnp.std(means, axis=(0, 1), where=is_seen[..., None])
        thresholds = levels[:, None] * spread
        return jnp.maximum(means[:, :, None] - thresholds, 0), thresholds, spread + 0 * thresholds

    def by_step() -> tuple[Array, Array, Array]:
        stride = max(weight.size // _CELLS_FOR_A_QUANTILE, 1)
        stride = next(each for each in itertools.count(stride) if math.gcd(each, weight.shape[1]) == 1)
        some, counts = harm.reshape(weight.size, -1)[::stride], jnp.repeat(is_seen.ravel()[::stride], len(grid.days))
        samples = some.reshape(1, -1), ratio(1.0 * counts, counts.sum())[None]

        def at(level: Scalar) -> tuple[Array, Scalar]:
            threshold = value_at_risk(*samples, 1 - level)[0]
            return kind.by_step(harm, threshold) @ windows, threshold

        values, thresholds = jax.lax.map(at, levels)
        thresholds = thresholds[:, None] + 0 * windows[0]
        return jnp.moveaxis(values, 0, 2), thresholds, jnp.std(some.ravel(), where=counts) + 0 * thresholds

    values, thresholds, spreads = jax.lax.cond(kind.over_window, over_window, by_step)
    values = values.reshape(*weight.shape, -1)
    is_active = weight.ravel() @ (1.0 * (values > 0)).reshape(weight.size, -1) >= CoverSearch.least_active
    is_usable = is_active & ((spreads > 0) & is_level[:, None]).ravel()
    return values - chance[:, None] @ values, thresholds, spreads, is_usable


def _paths(
    values: _Values, is_usable: Array, weights: Array, target: Array, grid: _Grid, most: int
) -> tuple[Array, Array, Array]:
    """Choose covers one at a time, and give, for 1, 2, … covers and each fit: the covers, their slopes, and how many
    were found.

    After each is added, every earlier one may be swapped.
    """
    by_row = weights.swapaxes(0, 1)
    for_each_peril = jnp.broadcast_to(by_row, (len(values.by_peril), *by_row.shape))
    row_sums = jnp.einsum("prft,prtc->prfc", for_each_peril, values.by_peril)
    of_means = ratio(row_sums**2, weights.sum(axis=-1).T[..., None]).sum(axis=1).swapaxes(0, 1)
    sizes = _Values(values.by_peril**2).summed(weights) - of_means.reshape(len(weights), -1)
    relation, slot = values.summed(weights * centred(target, weights)), jnp.arange(most)

    def inverses(chosen: Array, used: Array, cross: Array) -> Array:
        gram, both = jnp.take_along_axis(cross, chosen[:, None], 2), used[:, None] & used[..., None]
        return both * jax.lax.map(jnp.linalg.inv, jnp.where(both, gram * (1 + 1e-6 * jnp.eye(most)), jnp.eye(most)))

    def next_best(
        chosen: Array, used: Array, cross: Array, solver: Array, sizes: Array, relation: Array
    ) -> tuple[Array, Array]:
        """Choose the next cover by `(x · residual)² / ‖x less its projection on the chosen‖²`, among those that raise
        the loss.
        """
        left = relation - (solver @ relation[chosen]) @ cross
        novelty = sizes - jnp.sum(cross * (solver @ cross), axis=0)
        clashes = jnp.any(used[:, None] & jax.vmap(grid.clashes)(chosen), axis=0)
        is_open = is_usable & (novelty > 0.02 * sizes) & ~clashes
        gains = ratio(jnp.maximum(left, 0) ** 2, novelty * is_open)
        return gains.argmax(), gains.max() > CoverSearch.least_gain * relation[chosen] @ solver @ relation[chosen]

    def tried(state: tuple, turn: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (chosen, count, cross), (size, position) = state, turn
        others = chosen, (slot < count[:, None]) & (slot != position), cross
        best, is_found = jax.vmap(next_best)(*others, inverses(*others), sizes, relation)
        is_added = position == size - 1
        is_new = is_found & (count == size - is_added) & (is_added | (best != chosen[:, position]))

        def with_new() -> Array:
            products = values.summed(weights * centred(jax.vmap(values.of)(best), weights))
            return cross.at[:, position].set(jnp.where(is_new[:, None], products, cross[:, position]))

        cross = jax.lax.cond(is_new.any(), with_new, lambda: cross)
        chosen = chosen.at[:, position].set(jnp.where(is_new, best, chosen[:, position]))
        count += is_new & is_added
        solvers = inverses(chosen, slot < count[:, None], cross)
        return (chosen, count, cross), (chosen, jnp.matvec(solvers, jnp.take_along_axis(relation, chosen, 1)), count)

    turns = np.array([(size, position) for size in range(1, most + 1) for position in (size - 1, *range(size - 1))])
    none = jnp.zeros((len(weights), most), jnp.int32)
    paths = jax.lax.scan(tried, (none, none[:, 0], jnp.zeros((*none.shape, sizes.shape[1]))), tuple(turns.T))[1]
    return jax.tree.map(lambda each: each[np.cumsum(np.arange(1, most + 1)) - 1], paths)
