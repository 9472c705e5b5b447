"""The panel: a table's numbers as dense (zones, units, periods) arrays on the devices, with gaps as masks."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._common.arrays import as_portfolio, ratio
from .._common.errors import InputError
from .._reading.layout import Layout
from .._reading.neighbours import LAG_SUFFIX
from .._reading.quantities import Quantity
from .._runtime import Common, ZoneArray, ZoneSplit, current_hosts, fetch
from .._runtime.blocks import padded_size
from .._settings import Compute
from .device_panel import (
    DevicePanel,
    PanelBlock,
    Summary,
    Tallied,
    Tally,
    ZoneMeans,
    exposed,
    recorded,
    summary,
    tallied,
)
from .neighbours import Others, nearest_zones, place_table, shortfalls, thresholds
from .trend import Trend, trend_and_loss
from .weather import OwnSeasons, Weather, split_for

CELLS = ("observed", "loss", "features", "series", "yields", "amount", "has_weather")
RAW_WEATHER = ("raw_features", "raw_series")
BY_PLACE = ("others", "measured")
BY_ZONE = ("site", "unit", "place", *CELLS, *RAW_WEATHER)
BY_PERIOD = ("times", "season", "group", "period_weight", "days", "book")


@dataclass(frozen=True)
class Panel(ZoneMeans):
    """A zone has one contract. Its units share that contract, and each lies at a site, which has an index.

    Sites are the table's zone ids. They are the zones too, unless the zones were made by grouping them.
    A panel that is trained on ends in `padding`: periods that have no name, no weight and no cells.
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
    book: np.ndarray | None = None  # (periods,): what other business paid for each unit of this exposure, or NaN
    layout: Layout | None = None  # where the weather is dated; the features are then its summaries
    series: ZoneArray | None = None  # (zones, units, periods, variables, steps)
    days: np.ndarray | None = None  # (periods, steps): each step's length
    erased: np.ndarray | None = None  # (periods,): those whose weather no pass is shown
    padding: int = 0
    fingerprint: str = ""  # of the tables as they were read
    has_weather: ZoneArray | None = None  # like `observed`, where some cells have weather but no outcome
    trend: Trend = Trend()  # noqa: RUF009  of the yields
    raw_features: ZoneArray | None = None  # as they were read, where the weather has been detrended
    raw_series: ZoneArray | None = None
    has_outcomes: bool = True  # if not, every season that has weather is `observed`, with a loss of 0
    has_untested: bool = False  # whether zones that have weather but no outcome are insured too
    names: dict[str, str] = field(default_factory=dict)  # of the sites, where the table has them beside their ids
    quantities: dict[str, Quantity] = field(default_factory=dict)  # of undated features. A `layout` has its own
    others: Any = None  # the `PlaceTable` that neighbours are read from: of features, or of measured shortfalls
    place: Any = None  # (zones, units): the row of that table that each unit is, or −1
    neighbour_count: int = 0  # where that table is of features
    measured_sites: Any = None  # the `MeasuredSites`, where it is of shortfalls
    measured: Any = None  # the table of their yields or losses
    tallied: Tallied = None  # type: ignore[assignment] # a copy that changes no cell or weight keeps it

    def __post_init__(self) -> None:
        cells, weight = (self.observed, self.loss, self.amount), self.period_weight
        key = _tally_key(cells, weight, self.group)
        if self.tallied is None or self.tallied.key != key:
            periods = {"periods": np.ones(len(weight), bool), "period_weight": weight, "group": self._groups}
            object.__setattr__(self, "tallied", Tallied(key, lambda: tallied(*cells, **periods)[1]))

    @classmethod
    def of(
        cls,
        fields: dict[str, Any],
        compute: Compute | None = None,
        scenarios: int | str = 0,
        on_all_hosts: bool = False,
    ) -> "Panel":
        """Make a panel from the host's arrays, in blocks that are sized for its weather and any `scenarios`."""
        cells = {name: fields[name] for name in (*CELLS, *RAW_WEATHER) if fields.get(name) is not None}
        shapes = {name: array.shape for name, array in cells.items()}
        blocks = split_for(shapes["features"], shapes.get("series"), compute or Compute(), scenarios, on_all_hosts)
        cells = {name: ZoneArray.of(values, blocks) for name, values in cells.items()}
        fields = fields | cells | {"blocks": blocks}
        return cls(**fields)

    @classmethod
    def of_arrays(
        cls, losses: Any, exposure: Any = None, weights: Any = None, observed: Any = None, features: Any = None
    ) -> "Panel":
        """Make a panel from (zones, periods) losses and any features.

        The other arguments are those of `measures.capital`.
        """
        loss, amounts, present, chance = as_portfolio(losses, exposure, weights, observed)
        if not np.isfinite(loss).all():
            raise InputError("A loss is NaN or infinite. To mark a gap, set `observed` to false there.")
        features = np.zeros((*loss.shape, 0)) if features is None else features
        zones, amount = list(map(str, range(len(loss)))), np.where(present, amounts[:, None], np.nan)
        fields = plain_fields(zones, np.arange(len(chance)), features[:, None], loss[:, None], present[:, None])
        return cls.of(fields | {"period_weight": chance, "amount": amount[:, None]})

    @cached_property
    def feature_quantities(self) -> list[Quantity]:
        """Say what each feature measures: that of the column which it is, or which it is a lag or a summary of."""
        if self.layout:
            return [self.layout.quantity(variable) for variable, *_ in self.layout.summaries.values()]
        return [self.quantities.get(name.removesuffix(LAG_SUFFIX), Quantity()) for name in self.feature_names]

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def map_zones(self, rearrange: Callable[[Any], np.ndarray], zones: list[str], **changes: Any) -> "Panel":
        """Another panel, from what `rearrange` makes of each `ZoneArray`."""
        arrays = {name: rearrange(ZoneArray.of(x)) for name in BY_ZONE if (x := getattr(self, name)) is not None}
        for name in arrays.keys() & {"features", "series", *RAW_WEATHER} if self.erased is not None else ():
            arrays[name][:, :, self.erased] = 0
        return Panel.of(self.fields() | arrays | {"zones": zones} | changes, self.blocks.compute)

    def only(self, periods: np.ndarray, losses: ZoneArray | None = None) -> "Panel":
        """A mask that erases every other period, so that nothing of it can reach a method.

        The trends are fitted again on those periods, unless the caller gives the `losses` to keep.
        """
        if losses is None:
            own = self.with_trends_of(periods)
            return own.only(periods, own.loss)
        erased, weight = ~(periods & self.weather.visible), self.period_weight * periods
        cells = self.observed, losses, self.amount
        (observed, loss), tally = tallied(*cells, periods=periods, period_weight=weight, group=self._groups)
        counted = Tallied(_tally_key((observed, loss, self.amount), weight, self.group), lambda: tally)
        return replace(self, observed=observed, loss=loss, period_weight=weight, erased=erased, tallied=counted)

    @property
    def record(self) -> "Panel":
        """The panel whose cells are all that have weather. Normals, premiums and capital come from it."""
        return self if self.has_weather is None else self._longer_record

    @cached_property
    def _longer_record(self) -> "Panel":
        units = self.tallied.on_device().unit_chance
        if self.has_untested:
            units = self.tally.unit_chance + ~self.known[:, None]
        return replace(self, observed=recorded(self.has_weather, units, periods=self.weather.visible), has_weather=None)

    @property
    def insured(self) -> "Panel":
        """The panel whose zones are all that are priced."""
        return self.record if self.has_untested else self

    @cached_property
    def tested(self) -> "Panel":
        """Give the panel as if the zones that have no outcome had no weather either."""
        return replace(self, has_untested=False) if self.has_untested else self

    def without_extra_weather(self) -> "Panel":
        return self if self.has_weather is None else replace(self, has_weather=None)

    def with_covers(self, covers: Any) -> "Panel":
        """Give the panel with the features that an index's covers, if it has any, make of the dated weather."""
        if covers is None:
            return self
        names = covers.feature_names(self.feature_names)
        return replace(self, features=covers.features(self.weather), feature_names=names)

    def trend_and_loss(self, periods: np.ndarray) -> tuple[ZoneArray, ZoneArray]:
        weight, seasons = self.period_weight * periods, self.season_flags
        return trend_and_loss(
            self.yields, self.observed, trend=self.trend, times=self.times, period_weight=weight, seasons=seasons
        )

    def with_trends_of(self, periods: np.ndarray) -> "Panel":
        """Give the losses and any measured shortfalls of all periods, by trends that are fitted on these alone."""
        if self.yields is None:
            return self
        loss, others = self.trend_and_loss(periods)[1], self.others
        if self.measured is not None:
            basis = {"times": self.times, "period_weight": self.period_weight * periods, "seasons": self.season_flags}
            others = shortfalls(self.measured, thresholds(self.measured, self.trend, **basis))
        return replace(self, loss=loss, others=others)

    def thresholds_in(self, times: np.ndarray, season: np.ndarray) -> np.ndarray:
        """Give the measured sites' threshold yields in any periods."""
        flags = np.eye(self.season_flags.shape[1])[np.append(self.season, season)]
        weight = np.pad(self.period_weight, (0, len(times)))
        measured = np.pad(self.measured, [(0, 0), (0, 0), (0, len(times)), (0, 0)])
        found = thresholds(
            measured, self.trend, times=np.append(self.times, times), period_weight=weight, seasons=flags
        )
        return found[:, len(self.times) :]

    def showing_features(self) -> "Panel":
        """Give the panel in which each site shows its features to its neighbours, if it has any."""
        if not self.neighbour_count or self.measured is not None:
            return self
        zone, unit, period = np.nonzero((self.has_weather or self.observed).host)
        shape, values = (len(self.sites), len(self.periods)), self.features.host[zone, unit, period]
        return replace(self, others=place_table(self.site[zone, unit], period, values, shape), place=0 * self.site - 1)

    @property
    def neighbours(self) -> dict[str, np.ndarray]:
        return nearest_zones(self.coordinates, self.neighbour_count) if self.neighbour_count else {}  # type: ignore[arg-type]

    def for_blocks(self) -> PanelBlock:
        tally = self.tallied.on_device()
        zones = self.observed, self.loss, tally.unit_weight, tally.share, tally.fitting_share
        return PanelBlock(*zones, self.period_weight, self.season_flags, self._groups, self._first_unit).for_blocks()

    def for_program(self) -> DevicePanel:
        longer = None if self.has_weather is None else self.record.for_program()
        return DevicePanel(self.for_blocks(), self.tallied.on_device(), Common(self.layer), Common(self.book), longer)

    @cached_property
    def weather(self) -> Weather:
        visible = np.ones(len(self.periods), bool) if self.erased is None else ~self.erased
        dated = self.series, None if self.days is None else self.days[None, None]
        bounds = self.layout.bounds(self.sites) if self.layout and self.days is not None else None
        own = None if bounds is None else OwnSeasons(bounds[self.site], self.times.astype(np.int32)[None, None])
        others = None if self.others is None else Others(self.others, self.place, 0 * self.place)
        return Weather(self.blocks, self.features, self.site, self.season[None, None], visible, *dated, own, others)

    @property
    def site_shape(self) -> tuple[int, ...]:
        return (len(self.sites),)

    @property
    def period_count(self) -> int:
        return len(self.periods) - self.padding

    @property
    def cell_count(self) -> int:
        return self.site.size * self.period_count

    @property
    def has_gaps(self) -> bool:
        return bool((self.tally.samples < self.site.shape[1] * np.count_nonzero(self.period_weight)).any())

    def summary(self, values: ZoneArray | np.ndarray) -> Summary:
        return summary(self, ZoneArray.of(values))

    def portfolio_rate(self, rates: ZoneArray) -> np.ndarray:
        """Each period's mean of the rates, by exposure, over the zones that are present."""
        return ratio(exposed(self, rates), self.present_share)

    def on_sites(self, tree: Any) -> Any:
        """Fetch a program's results. Those that it has for each unit become tables by site."""

        def by_site(held: Any, values: Any) -> Any:
            if not isinstance(held, ZoneArray):
                return values.astype(float) if getattr(values, "dtype", None) == np.float32 else values
            table = np.zeros((len(self.sites), *values.shape[2:]), held.dtype)  # no wider, as they can be large
            table[self.site] = values
            return table

        return jax.tree.map(by_site, tree, fetch(tree, widened=False))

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

    @cached_property
    def _first_unit(self) -> np.ndarray | None:
        if self._zones_are_sites or self.site.shape[1] == 1:
            return None
        keys = np.arange(len(self.site))[:, None] * len(self.sites) + self.site
        _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        return (first[inverse] % self.site.shape[1]).reshape(self.site.shape).astype(np.int32)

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

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self.tallied.on_host()

    @property
    def total_exposure(self) -> float:
        return float(self.tally.total_exposure)

    @property
    def independent_periods(self) -> int:
        return int(self.tally.independent_periods)

    @cached_property
    def weight(self) -> np.ndarray:
        """Each cell's probability within its zone, on the host: for the LP, for samples and for pages."""
        return self.observed.host * (self.tally.unit_weight[..., None] * self.period_weight)


def plain_fields(
    zones: list[str], years: np.ndarray, features: np.ndarray, loss: np.ndarray, observed: np.ndarray
) -> dict[str, Any]:
    """Give the fields of a panel with one unit in each zone, one season a year, and numbered features."""
    site, order = np.arange(len(zones))[:, None], np.arange(len(years))
    labels = {"zones": zones, "sites": zones, "units": [], "periods": list(map(str, years)), "seasons": []}
    labels["feature_names"] = list(map(str, range(features.shape[-1])))
    by_period = {"times": 1.0 * years, "season": 0 * order, "group": order, "period_weight": np.ones(len(years))}
    cells = {"site": site, "unit": 0 * site, "features": features, "loss": loss, "observed": observed}
    return labels | by_period | cells


def _tally_key(cells: tuple, period_weight: np.ndarray, group: np.ndarray) -> tuple:
    return *cells, period_weight.tobytes(), group.tobytes()


_MOST_PADDED = 4_000_000  # cells. Beyond, padding would cost more than compiling
_ROWS_AT_A_TIME = 10_000


def digest(labels: object, arrays: dict[str, np.ndarray]) -> str:
    running = hashlib.sha256(repr(labels).encode())
    for array in arrays.values():
        for start in range(0, len(array := np.atleast_1d(array)), _ROWS_AT_A_TIME):
            running.update(np.ascontiguousarray(array[start : start + _ROWS_AT_A_TIME]).data)
    return running.hexdigest()


def padded_periods(units: int, periods: int) -> int:
    return periods if units * periods > _MOST_PADDED else padded_size(periods)


def training_panel(fields: dict[str, Any], compute: Compute, scenarios: int | str = 0) -> Panel:
    """Make a padded panel from the host's arrays. Hosts that have read different ones refuse to go on."""
    arrays = {name: values for name, values in fields.items() if isinstance(values, np.ndarray)}
    labels = [fields.get(name) for name in ("zones", "units", "periods", "feature_names", "layout", "fingerprint")]
    # The summaries of dated weather were computed, and so may differ in the last digit from one device to another.
    fingerprint = digest(
        labels, {name: x for name, x in arrays.items() if name != "features" or "fingerprint" not in fields}
    )
    current_hosts().refuse_unless_alike({"the data": fingerprint})

    return Panel.of(with_padding(fields) | {"fingerprint": fingerprint}, compute, scenarios, on_all_hosts=True)


def with_padding(fields: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: values for name, values in fields.items() if isinstance(values, np.ndarray)}
    periods = len(fields["periods"])
    extra = padded_periods(fields["site"].size, periods) - periods
    padded: dict[str, Any] = {"padding": extra, "periods": [*fields["periods"], *[""] * extra]}
    for name, values in arrays.items() if extra else ():
        if name in (*CELLS, *BY_PLACE):
            padded[name] = np.pad(values, [(0, extra * (axis == 2)) for axis in range(values.ndim)])
        elif name in ("times", "season", "days", "book"):
            padded[name] = np.concatenate([values, values[[-1] * extra]])
    if extra:
        padded["period_weight"] = np.pad(fields["period_weight"], (0, extra))
        padded["group"] = np.append(fields["group"], fields["group"][-1] + 1 + np.arange(extra))
        padded["erased"] = np.arange(periods + extra) >= periods
    return fields | padded
