"""The panel: a table's numbers as dense (zones, units, periods) arrays on the devices, with gaps as masks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._common.arrays import ratio
from .._common.errors import InputError
from .._common.samples import as_portfolio
from .._reading.layout import Layout
from .._reading.neighbours import LAG_SUFFIX
from .._runtime.blocks import ZoneArray, ZoneSplit
from .._runtime.hosts import Hosts
from .._runtime.passes import Common
from .._settings import Compute
from .block import PanelBlock
from .tallies import Summary, Tally, cell_weights, exposed, masked_to, recorded, summary, tally
from .trend import Trend, trend_and_loss
from .weather import Weather, cell_size

CELLS = ("observed", "loss", "features", "series", "yields", "amount", "has_weather")
RAW_WEATHER = ("raw_features", "raw_series")
BY_ZONE = ("site", "unit", *CELLS, *RAW_WEATHER)
BY_PERIOD = ("times", "season", "group", "period_weight", "days")


class AllZones(NamedTuple):
    """The panel of which one host holds a part. Its zones are then its sites."""

    first: int  # the position of this host's first zone
    zones: list[str]
    coordinates: np.ndarray | None


@dataclass(frozen=True)
class Panel:
    """A zone has one contract. Its units share that contract, and each lies at a site, which has an index.

    Sites are the table's zone ids. They are the zones too, unless the zones were made by grouping them.
    With several hosts, each holds its own zones, so every sum over zones goes through `total` or a pass.
    """

    zones: list[str]
    sites: list[str]
    units: list[str]  # empty where the table has no unit column
    periods: list[str]
    seasons: list[str]  # empty where a year has only one
    feature_names: list[str]
    site: np.ndarray  # (zones, units): position in `sites`
    unit: np.ndarray  # (zones, units): position in `units`
    times: np.ndarray  # (periods,)
    season: np.ndarray  # (periods,): position in `seasons`, or 0
    group: np.ndarray  # (periods,): periods with one number are held out together
    period_weight: np.ndarray  # (periods,), relative
    observed: ZoneArray  # (zones, units, periods)
    loss: ZoneArray  # (zones, units, periods), 0 at the gaps
    features: ZoneArray  # (zones, units, periods, features)
    blocks: ZoneSplit
    yields: ZoneArray | None = None  # (zones, units, periods)
    amount: ZoneArray | None = None  # (zones, units, periods): exposure, NaN where it is not known
    coordinates: np.ndarray | None = None  # (sites, 2)
    layer: np.ndarray | None = None  # (2, periods): reinsurance bought beforehand, as attachment and width
    layout: Layout | None = None  # where the weather is dated; the features are then its summaries
    series: ZoneArray | None = None  # (zones, units, periods, variables, steps)
    days: np.ndarray | None = None  # (periods, steps): each step's length
    erased: np.ndarray | None = None  # (periods,): those whose weather no pass is shown
    all_zones: AllZones | None = None
    has_weather: ZoneArray | None = None  # like `observed`, where some cells have weather but no outcome
    trend: Trend = Trend()  # noqa: RUF009  of the yields
    raw_features: ZoneArray | None = None  # as they were read, where the weather has been detrended
    raw_series: ZoneArray | None = None
    has_outcomes: bool = True  # if not, every season that has weather is `observed`, with a loss of 0

    @classmethod
    def of(
        cls,
        fields: dict[str, Any],
        compute: Compute | None = None,
        scenarios: int | str = 0,
        blocks: ZoneSplit | None = None,
    ) -> "Panel":
        """From the host's arrays. Unless `blocks` are given, they are sized for its weather and any `scenarios`."""
        cells = {name: ZoneArray.of(fields[name]) for name in (*CELLS, *RAW_WEATHER) if fields.get(name) is not None}
        zones, units, periods = cells["loss"].shape
        numbers = sum(cells[name].size for name in ("features", "series") if name in cells) // cells["loss"].size
        size = periods * cell_size(numbers) + (scenarios if isinstance(scenarios, int) else 200) / 2
        blocks = blocks or ZoneSplit(zones, units * size, compute or Compute())
        for array in cells.values():
            array.blocks = array.blocks or blocks
        fields = fields | cells | {"blocks": blocks}
        return cls(**fields)

    @classmethod
    def of_arrays(
        cls, losses: Any, exposure: Any = None, weights: Any = None, observed: Any = None, features: Any = None
    ) -> "Panel":
        """From (zones, periods) losses and any features. The other arguments are those of `measures.capital`."""
        loss, amounts, present, chance = as_portfolio(losses, exposure, weights, observed)
        if not np.isfinite(loss).all():
            raise InputError("A loss is NaN or infinite. To mark a gap, set `observed` to false there.")
        zones, periods = (np.arange(size) for size in loss.shape)
        names, features = list(map(str, zones)), np.zeros((*loss.shape, 0)) if features is None else features
        fields = {
            "zones": names,
            "sites": names,
            "units": [],
            "periods": list(map(str, periods)),
            "seasons": [],
            "feature_names": list(map(str, range(features.shape[-1]))),
            "site": zones[:, None],
            "unit": 0 * zones[:, None],
            "times": 1.0 * periods,
            "season": 0 * periods,
            "group": periods,
            "period_weight": chance,
            "observed": present[:, None],
            "loss": loss[:, None],
            "features": features[:, None],
            "amount": np.where(present, amounts[:, None], np.nan)[:, None],
        }
        return cls.of(fields)

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def map_zones(self, rearrange: Callable[[Any], np.ndarray], zones: list[str], **changes: Any) -> "Panel":
        """Another panel, from what `rearrange` makes of each `ZoneArray`."""
        arrays = {name: rearrange(ZoneArray.of(x)) for name in BY_ZONE if (x := getattr(self, name)) is not None}
        for name in arrays.keys() & {"features", "series", *RAW_WEATHER} if self.erased is not None else ():
            arrays[name][:, :, self.erased] = 0
        return Panel.of(self.fields() | arrays | {"zones": zones} | changes, self.blocks.compute)

    def only(self, periods: np.ndarray) -> "Panel":
        """A mask that erases every other period, so that nothing of it can reach a method."""
        observed, loss = masked_to(self.observed, self.losses_by_trend_of(periods), periods=periods)
        erased = ~(periods & self.weather.visible)
        return replace(self, observed=observed, loss=loss, period_weight=self.period_weight * periods, erased=erased)

    @property
    def record(self) -> "Panel":
        """The panel whose cells are all that have weather. Normals, premiums and capital come from it."""
        return self if self.has_weather is None else self._record

    @cached_property
    def _record(self) -> "Panel":
        cells = recorded(self.has_weather, self.tally.unit_chance > 0, periods=self.weather.visible)
        return replace(self, observed=cells, has_weather=None)

    def without_extra_weather(self) -> "Panel":
        return self if self.has_weather is None else replace(self, has_weather=None)

    def with_covers(self, covers: Any) -> "Panel":
        """With the features that an index's covers, if it has any, make of the dated weather."""
        if covers is None:
            return self
        names = covers.feature_names(self.feature_names)
        return replace(self, features=covers.features(self.weather), feature_names=names)

    def trend_and_loss(self, periods: np.ndarray) -> tuple[ZoneArray, ZoneArray]:
        weight, seasons = self.period_weight * periods, self.season_flags
        return trend_and_loss(
            self.yields, self.observed, trend=self.trend, times=self.times, period_weight=weight, seasons=seasons
        )

    def losses_by_trend_of(self, periods: np.ndarray) -> ZoneArray:
        """The losses of all periods, with any yield trend fitted on the given periods alone."""
        return self.loss if self.yields is None else self.trend_and_loss(periods)[1]

    def for_blocks(self) -> PanelBlock:
        zones = self.tally.unit_weight, self.exposure_share, self.fitting_share
        return PanelBlock(
            self.observed, self.loss, *zones, *map(Common, (self.period_weight, self.season_flags, self._groups))
        )

    @cached_property
    def weather(self) -> Weather:
        visible = np.ones(len(self.periods), bool) if self.erased is None else ~self.erased
        dated = self.series, None if self.days is None else self.days[None, None]
        first = self.all_zones.first if self.all_zones else 0
        return Weather(self.blocks, self.features, self.site, self.season[None, None], visible, *dated, first)

    @property
    def hosts(self) -> Hosts:
        return self.blocks.hosts

    @property
    def zone_count(self) -> int:
        """On all hosts."""
        return len(self.all_zones.zones if self.all_zones else self.zones)

    @property
    def site_count(self) -> int:
        return len(self.all_zones.zones if self.all_zones else self.sites)

    @property
    def cell_count(self) -> int:
        return self.zone_count * self.site.shape[1] * len(self.periods)

    def total(self, values: np.ndarray) -> Any:
        """The sum over the zones or sites of all hosts."""
        return self.hosts.total(values.sum(axis=0))

    def largest(self, values: np.ndarray) -> float:
        return float(self.hosts.largest(np.max(values, initial=-np.inf)))

    def average(self, values: np.ndarray) -> float:
        """The plain mean over the zones that have a history."""
        return float(ratio(*self.hosts.total((values[self.known].sum(), self.known.sum()))))

    def weighted(self, rates: np.ndarray) -> Any:
        """The exposure-weighted mean over the zones."""
        return self.hosts.total(self.exposure_share @ rates)

    def summary(self, values: ZoneArray | np.ndarray) -> Summary:
        return summary(self, values)

    def portfolio_rate(self, rates: ZoneArray) -> np.ndarray:
        """Each period's mean of the rates, by exposure, over the zones that are present."""
        return ratio(exposed(self, rates), self.present_share)

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """(zones, units, ...) values summed at each site."""
        if self._zones_are_sites:
            return values.sum(axis=1)
        totals = np.zeros((len(self.sites), *values.shape[2:]))
        np.add.at(totals, self.site, values)
        return totals

    @cached_property
    def _zones_are_sites(self) -> bool:
        return len(self.sites) == len(self.zones) and bool((self.site == np.arange(len(self.zones))[:, None]).all())

    @property
    def has_lags(self) -> bool:
        half = len(self.feature_names) // 2
        return [name + LAG_SUFFIX for name in self.feature_names[:half]] == self.feature_names[half:]

    @cached_property
    def zone_of_site(self) -> np.ndarray:
        zones = np.zeros(len(self.sites), int)
        zones[self.site] = np.arange(len(self.zones))[:, None]
        return zones

    @cached_property
    def season_flags(self) -> np.ndarray:
        return np.eye(max(len(self.seasons), 1))[self.season]

    @property
    def _groups(self) -> np.ndarray | None:
        return None if (np.diff(self.group) == 1).all() else self.group - self.group[0]

    @cached_property
    def tally(self) -> Tally:
        return tally(self.observed, self.amount, period_weight=self.period_weight, group=self._groups)

    @cached_property
    def losses(self) -> Summary:
        return self.summary(self.loss)

    @cached_property
    def uninsured_risks(self) -> dict[Any, np.ndarray]:
        """By objective. The scorer keeps them here, since every score needs one."""
        return {}

    @cached_property
    def copulas(self) -> WeakKeyDictionary:
        """By prediction, likewise: every price of it needs the same simulated seasons."""
        return WeakKeyDictionary()

    @cached_property
    def known(self) -> np.ndarray:
        """Whether each zone has any history. In a fold, some may have none."""
        return self.tally.duration > 0

    @property
    def exposure(self) -> np.ndarray:
        return self.tally.exposure

    @property
    def total_exposure(self) -> float:
        return float(self.tally.total_exposure)

    @cached_property
    def exposure_share(self) -> np.ndarray:
        return ratio(self.exposure, self.total_exposure)

    @cached_property
    def fitting_share(self) -> np.ndarray:
        return ratio(self.tally.duration, self.tally.total_duration)

    @property
    def present_share(self) -> np.ndarray:
        """The share of total exposure that each period observes."""
        return ratio(self.tally.insured, self.total_exposure)

    @cached_property
    def portfolio_weight(self) -> np.ndarray:
        """Each period's probability for the portfolio."""
        chance = self.period_weight * (self.present_share > 0)
        return ratio(chance, chance.sum())

    @property
    def independent_periods(self) -> int:
        return len(np.unique(self.group[self.portfolio_weight > 0]))

    @cached_property
    def weight(self) -> np.ndarray:
        """Each cell's probability within its zone, on the host: for the LP, for samples and for pages."""
        return cell_weights(self).host
