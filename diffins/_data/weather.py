"""What an index is computed from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array
from .._reading.calendar import own_days
from .._reading.layout import Layout
from .._runtime import Common, ZoneArray, ZoneSplit
from .._settings import Compute
from .neighbours import Others


class OwnSeasons(NamedTuple):
    """Where each site has its own. Its series is then empty after its last step."""

    bounds: Array  # (zones, units, 2), as `Layout.bounds`
    years: Array  # (zones or 1, 1, periods)


@dataclass(frozen=True)
class Weather:
    """A panel's, or that of rows to be paid, which are then zones of one unit and one period."""

    blocks: ZoneSplit
    features: ZoneArray  # (zones, units, periods, features)
    site: np.ndarray  # (zones, units): the position in an index's tables
    season: np.ndarray  # (zones or 1, 1, periods): which of the year's seasons each period is
    visible: np.ndarray  # (periods,): the others read as 0
    series: ZoneArray | None = None  # (zones, units, periods, variables, steps), where the weather is dated
    days: np.ndarray | None = None  # (zones or 1, 1, periods, steps): each step's length
    own: OwnSeasons | None = None
    others: Others | None = None

    @classmethod
    def of_rows(cls, features: np.ndarray, site: np.ndarray, season: np.ndarray) -> "Weather":
        """Each array has rows first."""
        rows = ZoneArray(features[:, None, None]), site[:, None], season[:, None, None]
        return cls(split_for(rows[0].shape, None, Compute()), *rows, np.ones(1, bool))

    def with_series(self, series: np.ndarray, years: np.ndarray, layout: Layout, sites: list[str]) -> "Weather":
        """Complete the weather for `of_rows`, with each row's dated weather and the year of its season."""
        cells, years = ZoneArray(series[:, None, None]), years.astype(np.int32)
        blocks, own = split_for(self.features.shape, cells.shape, Compute()), None
        if (bounds := layout.bounds(sites)) is not None:
            own = OwnSeasons(bounds[self.site], years[:, None, None])
        return replace(self, blocks=blocks, series=cells, days=layout.calendar.days(years)[:, None, None], own=own)

    def for_blocks(self) -> "WeatherBlock":
        number = self.site.astype(np.int32)
        cells = self.features, self.series, number, self.season, self.days, self.visible, self.own, self.others
        return WeatherBlock(*cells).for_blocks()

    for_program = for_blocks


def split_for(
    features: tuple[int, ...],
    series: tuple[int, ...] | None,
    compute: Compute,
    scenarios: int | str = 0,
    on_all_hosts: bool = False,
) -> ZoneSplit:
    """Size the blocks for a panel whose weather has these shapes. A unit's working memory is counted in bare cells."""
    zones, units, periods, size = features
    numbers = size + (0 if series is None else series[3] * series[4])
    cells = periods * (1 + 0.3 * min(numbers, 100) + 0.03 * max(numbers - 100, 0))
    moments = size**2 / 2 if periods > 1 else 0  # the ridge holds a dozen such matrices for each unit
    seasons = (scenarios if isinstance(scenarios, int) else 200) / 2 if periods > 1 else 0
    return ZoneSplit(zones, units * (cells + moments + seasons), compute, on_all_hosts)


class WeatherBlock(NamedTuple):
    """Nothing reads the first two fields but the members below, which erase the periods that are held out."""

    all_features: Array
    all_series: Array | None
    number: Array  # (zones, units): the site's
    season: Array
    shared_days: Array
    visible: Array
    own: OwnSeasons | None
    others: Others | None

    def for_blocks(self) -> "WeatherBlock":
        def marked(values: Array) -> Array:
            return Common(values) if values is not None and len(values) == 1 else values

        own = self.own and self.own._replace(years=marked(self.own.years))
        season, days = marked(self.season), marked(self.shared_days)
        others = self.others and self.others._replace(table=Common(self.others.table))
        return self._replace(season=season, shared_days=days, visible=Common(self.visible), own=own, others=others)

    @property
    def days(self) -> Array:
        """(zones or 1, units or 1, periods, steps): each step's length."""
        if self.own is None:
            return self.shared_days
        return own_days(self.bounds, self.own.years, self.shared_days.shape[-1])

    @property
    def bounds(self) -> Array:
        """(zones, units, 1, 2), or None where all share one season."""
        return self.own and self.own.bounds[:, :, None]

    @property
    def features(self) -> Array:
        return jnp.where(self.visible[:, None], self.all_features, 0.0)

    @property
    def series(self) -> Array:
        return jnp.where(self.visible[:, None, None], self.all_series, 0.0)  # type: ignore[arg-type]

    def variable(self, number: Array) -> Array:
        """(zones, units, periods, steps): one row of the series."""
        return jnp.where(self.visible[:, None], self.all_series[..., number, :], 0.0)  # type: ignore[index]

    def others_at(self, places: Array) -> tuple[Array, Array]:
        """Give the values of each unit's (zones, units, k) places, and whether each reports, as `Others.at` does."""
        assert self.others is not None
        values, reports = self.others.at(places)
        return values * self.visible[:, None, None], reports & self.visible[:, None]

    def look_up(self, table: Array) -> Array:
        """Take, from a (zones, units, seasons, columns) table, the entries that broadcast against `features`."""
        return table if table.shape[2] == 1 else jnp.take_along_axis(table, self.season[..., None], axis=2)
