"""The panel: a table's numbers as dense (zones, units, periods) arrays, with gaps as masks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._common.arithmetic import ratio
from .._common.errors import InputError
from .._common.samples import as_portfolio
from .layout import Layout
from .trend import shortfall
from .weather import Weather

LAG_SUFFIX = " (neighbours)"


@dataclass(frozen=True)
class Panel:
    """A zone has one contract. Its units share that contract, and each lies at a site, which has an index.

    Sites are the table's zone ids. They are the zones too, unless the zones were made by grouping them.
    Arrays hold zeros wherever `observed` is false.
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
    observed: np.ndarray  # (zones, units, periods)
    loss: np.ndarray  # (zones, units, periods)
    features: np.ndarray  # (zones, units, periods, features)
    yields: np.ndarray | None = None  # (zones, units, periods)
    amount: np.ndarray | None = None  # (zones, units, periods): exposure, NaN where it is not known
    coordinates: np.ndarray | None = None  # (sites, 2)
    layer: np.ndarray | None = None  # (2, periods): reinsurance bought beforehand, as attachment and width
    layout: Layout | None = None  # where the weather is dated; the features are then its summaries
    series: np.ndarray | None = None  # (zones, units, periods, variables, steps)
    days: np.ndarray | None = None  # (periods, steps): each step's length

    @classmethod
    def of_arrays(cls, losses: Any, exposure: Any = None, weights: Any = None, observed: Any = None) -> "Panel":
        """A panel without features from (zones, periods) losses; the arguments are those of `measures.capital`."""
        loss, amounts, present, chance = as_portfolio(losses, exposure, weights, observed)
        if not np.isfinite(loss).all():
            raise InputError("A loss is NaN or infinite. To mark a gap, set `observed` to false there.")
        zones, periods = (np.arange(size) for size in loss.shape)
        names = list(map(str, zones))
        return cls(
            zones=names,
            sites=names,
            units=[],
            periods=list(map(str, periods)),
            seasons=[],
            feature_names=[],
            site=zones[:, None],
            unit=0 * zones[:, None],
            times=1.0 * periods,
            season=0 * periods,
            group=periods,
            period_weight=chance,
            observed=present[:, None],
            loss=loss[:, None],
            features=np.zeros((len(zones), 1, len(periods), 0)),
            amount=np.where(present, amounts[:, None], np.nan)[:, None],
        )

    def only(self, periods: np.ndarray) -> "Panel":
        """The same shape with every other period erased, so that nothing of it can reach a method."""
        observed = self.observed & periods
        return replace(
            self,
            observed=observed,
            period_weight=self.period_weight * periods,
            loss=self.losses_by_trend_of(periods) * observed,
            features=self.features * periods[:, None],
            series=None if self.series is None else self.series * periods[:, None, None],
            yields=None if self.yields is None else self.yields * observed,
            amount=None if self.amount is None else np.where(observed, self.amount, np.nan),
        )

    def reweighted(self, period_weight: np.ndarray) -> "Panel":
        """Other weights on the periods, while every unit keeps its exposure."""
        panel = replace(self, period_weight=period_weight)
        vars(panel)["_unit_exposure"] = self._unit_exposure  # fills the cache that `exposure` is built on
        return panel

    def with_covers(self, covers: Any) -> "Panel":
        """With the features that an index's covers, if it has any, make of the dated weather."""
        if covers is None:
            return self
        features = covers.features(self.weather) * self.observed[..., None]
        return replace(self, features=features, feature_names=covers.feature_names(self.feature_names))

    def losses_by_trend_of(self, periods: np.ndarray) -> np.ndarray:
        """The losses of all periods, with any yield trend fitted on the given periods alone."""
        if self.yields is None:
            return self.loss
        loss, weights = np.zeros(self.yields.shape), self._presence * periods
        for number in np.unique(self.season):  # a short season may yield half as much as a long one by nature
            own = self.season == number
            loss[..., own] = shortfall(self.yields[..., own], self.times[own], weights[..., own])
        return loss * self.observed

    def map_zones(self, rearrange: Callable[[np.ndarray], np.ndarray], zones: list[str]) -> "Panel":
        by_zone = ("site", "unit", "observed", "loss", "features", "series", "yields", "amount")
        arrays: dict[str, Any] = {
            name: rearrange(values) for name in by_zone if (values := getattr(self, name)) is not None
        }
        return replace(self, zones=zones, **arrays)

    def sample_zones(self, cells: int, seed: int) -> "Panel":
        """A seeded sample of whole zones with at most `cells` observations, or one zone if that has more."""
        sizes = np.count_nonzero(self.weight, axis=(1, 2))
        if sizes.sum() <= cells:
            return self
        order = np.random.default_rng(seed).permutation(np.flatnonzero(self.exposure > 0))
        chosen = np.sort(order[: max(np.sum(np.cumsum(sizes[order]) <= cells), 1)])
        return self.map_zones(lambda values: values[chosen], [self.zones[zone] for zone in chosen])

    @property
    def weather(self) -> Weather:
        days = None if self.days is None else np.broadcast_to(self.days, (*self.site.shape, *self.days.shape))
        return Weather(self.features, self.site, np.broadcast_to(self.season, self.loss.shape), self.series, days)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Sums along the last axis over the periods that are held out together, and so are not independent."""
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return values if len(starts) == len(self.group) else np.add.reduceat(values * 1.0, starts, axis=-1)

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
    def _presence(self) -> np.ndarray:
        return self.observed * self.period_weight

    @cached_property
    def known(self) -> np.ndarray:
        """Whether each zone has any history. In a fold, some may have none."""
        return self._presence.sum(axis=(1, 2)) > 0

    @cached_property
    def _unit_exposure(self) -> np.ndarray:
        if self.amount is None:
            return (self._presence.sum(axis=-1) > 0) * 1.0
        stated = self._presence * ~np.isnan(self.amount)
        return ratio(np.vecdot(stated, np.nan_to_num(self.amount)), stated.sum(axis=-1))

    @cached_property
    def exposure(self) -> np.ndarray:
        """Each zone's insured amount: the sum over its units, averaged over the zone's periods."""
        chance = self._presence.max(axis=1)
        return ratio(np.vecdot(self._unit_exposure, self._presence.sum(axis=-1)), chance.sum(axis=-1))

    @cached_property
    def exposure_share(self) -> np.ndarray:
        return ratio(self.exposure, self.exposure.sum())

    @cached_property
    def unit_weight(self) -> np.ndarray:
        """(zones, units), scaled so that `weight` is this times the period weight at observed cells."""
        size = np.where(self._unit_exposure.any(axis=1, keepdims=True), self._unit_exposure, 1.0)
        return ratio(size, np.vecdot(size, self._presence.sum(axis=-1))[:, None])

    @cached_property
    def weight(self) -> np.ndarray:
        """Each cell's probability within its zone."""
        return self.unit_weight[..., None] * self._presence

    @cached_property
    def present_share(self) -> np.ndarray:
        """The share of total exposure that each period observes."""
        return self.exposure_share @ self.weight.any(axis=1)

    @cached_property
    def portfolio_weight(self) -> np.ndarray:
        """Each period's probability for the portfolio."""
        chance = self.period_weight * (self.present_share > 0)
        return ratio(chance, chance.sum())

    @cached_property
    def share(self) -> np.ndarray:
        """Each cell's part in its period's portfolio payout rate."""
        within_zone = ratio(self.weight, self.weight.sum(axis=1, keepdims=True))
        return ratio(within_zone * self.exposure_share[:, None, None], self.present_share)

    def zone_mean(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("zut,zut->z", self.weight, values)

    def zone_deviation(self, values: np.ndarray) -> np.ndarray:
        mean = self.zone_mean(values)
        deviation = np.sqrt(self.zone_mean((values - mean[:, None, None]) ** 2))
        return deviation * (deviation > 1e-12 * np.abs(mean))  # a constant's is rounding noise

    def portfolio(self, rates: np.ndarray) -> np.ndarray:
        """Each period's exposure-weighted mean rate over the zones present."""
        return np.einsum("zut,zut->t", self.share, rates)

    def samples(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values` and their weights as (zones, samples), for `measures`. A zone with no history reads as 0."""
        values = np.where(self.weight > 0, values, 0.0)
        return values.reshape(len(values), -1), self._sample_weight

    @cached_property
    def _sample_weight(self) -> np.ndarray:
        weight = np.where(self.known[:, None], self.weight.reshape(len(self.zones), -1), 1.0)
        return weight[:1] if (weight == weight[0]).all() else weight
