"""A panel as one PyTree of raw numbers, from which a traced function derives all the rest for any weights.

Its names stay on the host, so that tasks with other names stack and share a compilation.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._common.arrays import Array, Context, PerCell, PerPeriod, Scalar
from .._reading.neighbours import LAG_SUFFIX
from .._runtime import fetch
from .._runtime.block_runner import unmarked
from .device_panel import DevicePanel, PanelBlock, recorded, tallied
from .panel import Panel
from .splits import Fold
from .trend import KINDS, Trend, fitted_trend_and_loss
from .weather import WeatherBlock

_BY_DIGEST: dict[bytes, tuple[str, ...]] = {}


class _Labels:
    """Any two of one length are equal to JAX, until a traced function reads one and so comes to depend on it."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.was_traced = names, False

    def __hash__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Labels) or len(self.names) != len(other.names):
            return False
        return not (self.was_traced or other.was_traced) or self.names == other.names


class Names(eqx.Module):
    digest: UInt32[Array, "2"]  # tells whose they are, once a task is taken out of a stack or comes back from `jit`
    labels: _Labels = eqx.field(static=True)

    @classmethod
    def of(cls, names: tuple[str, ...]) -> Self:
        digest = hashlib.sha256(repr(names).encode()).digest()[:8]
        return cls(np.frombuffer(digest, np.uint32), _Labels(_BY_DIGEST.setdefault(digest, names)))

    def read(self) -> tuple[str, ...]:
        """Give the names. Those of a stack of tasks are its first task's."""
        if isinstance(self.digest, jax.core.Tracer):
            self.labels.was_traced = True
            return self.labels.names
        return _BY_DIGEST.get(np.asarray(self.digest).tobytes(), self.labels.names)


AnyPanel: TypeAlias = Any  # a `Panel`, whose programs are launched one by one, or a `TracedPanel`


class HostChoices(eqx.Module):
    """What only the host can choose from the data. Once a period that it saw has no weight, each gives way."""

    seen: Bool[Array, " periods"]
    trend: tuple  # the kind's number, the knots and the bend
    is_trend_chosen: Bool[Array, ""]  # it gives way to a straight line
    membership: Float[Array, "zones units regions"]
    are_regions_chosen: Bool[Array, ""]  # from the weather. They give way to none
    is_cover: Bool[Array, " features"]  # a cover that was searched for is left out


class RawPanel(eqx.Module):
    """Nothing here is derived from more than one period, but for the `choices`."""

    observed: Bool[Array, "zones units periods"]
    outcomes: PerCell  # losses, or yields
    amount: PerCell | None  # negative where it is not known, since a NaN would make no two trees equal
    has_weather: Bool[Array, "zones units periods"] | None
    weather: WeatherBlock
    coordinates: Float[Array, "zones units 2"] | None
    neighbours: Context  # by unit
    first_unit: Array | None
    times: PerPeriod
    seasons: Float[Array, "periods seasons"]
    group: Array
    choices: HostChoices
    has_yields: bool = eqx.field(static=True)
    has_lags: bool = eqx.field(static=True)
    most_in_a_group: int = eqx.field(static=True)

    @classmethod
    def of(cls, panel: Panel, trend: str, membership: np.ndarray) -> Self:
        """Take a panel's visible periods from the devices. `trend` is the setting, and `membership` is by site."""
        kept, block = panel.weather.visible, unmarked(panel.for_blocks())
        amount = panel.amount and np.nan_to_num(panel.amount.host, nan=-1.0)
        cells = panel.observed, panel.yields or panel.loss, amount, panel.has_weather
        weather = unmarked(panel.weather.for_blocks())
        cells, weather = fetch((cells, weather), widened=False)
        by_period = weather._replace(number=None, visible=None, own=None, others=None)
        cells, by_period = jax.tree.map(lambda values: values[:, :, kept], (cells, by_period))
        own = weather.own and weather.own._replace(years=weather.own.years[:, :, kept])
        others = weather.others and weather.others._replace(table=weather.others.table[:, :, kept])
        weather = by_period._replace(number=weather.number, visible=kept[kept], own=own, others=others)
        summaries = set(panel.layout.summaries if panel.layout else panel.feature_names)
        is_cover = [summaries.isdisjoint({name, name.removesuffix(LAG_SUFFIX)}) for name in panel.feature_names]
        choices = HostChoices(
            seen=panel.period_weight[kept] > 0,
            trend=(KINDS.index(panel.trend.kind), panel.trend.knots, panel.trend.bend),
            is_trend_chosen=trend in ("auto", "bend"),
            membership=membership[panel.site],
            are_regions_chosen=panel.coordinates is None,
            is_cover=np.array(is_cover),
        )
        _, group, sizes = np.unique(panel.group[kept], return_inverse=True, return_counts=True)
        places = jax.tree.map(lambda table: table[panel.site], (panel.coordinates, panel.neighbours))
        periods = panel.times[kept], panel.season_flags[kept], group
        shape = panel.yields is not None, panel.has_lags, int(sizes.max())
        return cls(*cells, weather, *places, block.first_unit, *periods, choices, *shape)  # type: ignore[call-arg]

    def only(self, weights: PerPeriod, basis: PerPeriod | None = None) -> AnyPanel:
        """Mask every period that has no weight. The yield trend rests on the weights `basis`, or else on the same."""
        basis, visible, choices = weights if basis is None else basis, weights > 0, self.choices
        has_lost_one = jnp.any(choices.seen & (basis == 0))
        loss = self._losses(basis, has_lost_one & choices.is_trend_chosen) if self.has_yields else self.outcomes
        features = jnp.where(has_lost_one & choices.is_cover, 0.0, self.weather.all_features)
        weather = self.weather._replace(all_features=features, visible=visible)
        membership = choices.membership * ~(has_lost_one & choices.are_regions_chosen)
        amount = None if self.amount is None else jnp.where(self.amount < 0, jnp.nan, self.amount)
        group = self.group if self.most_in_a_group > 1 else None

        def with_cells(observed: Array) -> TracedPanel:
            (mask, lost), tally = tallied(observed, loss, amount, periods=visible, period_weight=weights, group=group)
            by_zone = tally.unit_weight, tally.share, tally.fitting_share
            block = PanelBlock(mask, lost, *by_zone, weights, self.seasons, group, self.first_unit)
            return TracedPanel(block, tally, None, None, None, self, weather, membership)

        panel = with_cells(self.observed)
        if self.has_weather is None:
            return panel
        longer = with_cells(recorded(self.has_weather, panel.tally.unit_chance, periods=visible))
        return replace(panel, longer=replace(longer, cells=longer.cells._replace(loss=panel.loss)))

    def _losses(self, weights: PerPeriod, is_straight: Scalar) -> PerCell:
        kind, knots, bend = self.choices.trend
        trend = Trend("spline", knots, tuple(change * ~is_straight for change in bend))
        kind = jnp.where(is_straight, KINDS.index("line"), kind)
        periods = {"times": self.times, "period_weight": weights, "seasons": self.seasons}
        return fitted_trend_and_loss(self.outcomes, self.observed, kind=kind, trend=trend, **periods)[1]


@dataclass(frozen=True)
class TracedPanel(DevicePanel):
    """It stands in for a `Panel` inside a traced function. What a `Panel` has for each site, it has for each unit."""

    raw: RawPanel
    weather: WeatherBlock
    membership: Float[Array, "zones units regions"]

    site: ClassVar[None] = None
    zone_of_site: ClassVar[None] = None
    blocks: ClassVar[None] = None

    @property
    def site_shape(self) -> tuple[int, ...]:
        return self.loss.shape[:2]

    @property
    def loss(self) -> PerCell:
        return self.cells.loss

    @property
    def has_weather(self) -> Array | None:
        return self.raw.has_weather if self.longer else None

    @property
    def has_lags(self) -> bool:
        return self.raw.has_lags

    @property
    def coordinates(self) -> Array | None:
        return self.raw.coordinates

    @property
    def neighbours(self) -> Context:
        return self.raw.neighbours

    def by_site(self, values: Array) -> Array:
        return self.cells.at_site(values)

    def on_sites(self, tree: Any) -> Any:
        return tree

    def inner_folds(self, count: int) -> list[Fold]:
        """Interleave the periods that have weight, as `splits.inner_folds` does. Some folds may be empty."""
        group, usable = self.raw.group, self.portfolio_weight > 0
        rank = jnp.cumsum(jax.ops.segment_sum(1 * usable, group, len(group)) > 0)[group] - 1
        return [Fold(usable & (rank % count != fold), usable & (rank % count == fold)) for fold in range(count)]
