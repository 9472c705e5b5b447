"""An index of the shortfalls that are measured at other places, with any weather.

Where to measure, and how much each measured site counts for each zone, both rest on one model of the correlation
between two places' shortfalls. It is a mix of what their own records show and of `level · exp(−km / reach)`, which is
fitted to all pairs. What `level` lacks of 1 is the noise of a measurement. Each zone reads only its nearest sites, and
sites are chosen patch by patch, so the work grows linearly with the zones.

No place is paid or scored on its own yield, so a zone or a farm that is a site reads only the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..._common.arrays import Array, Context, PerCell, Scalar, namespace, ratio
from ..._common.errors import InputError
from ..._common.options import Count
from ..._data.device_panel import PanelBlock, unit_sums
from ..._data.panel import Panel
from ..._data.splits import Fold, evenly_spaced
from ..._data.trend import PERIODS_FOR_A_LEVEL
from ..._data.weather import WeatherBlock
from ..._reading.neighbours import EARTH_KM, on_sphere
from ..._runtime import ByCell, Summed, over_zones
from ..index import Index, LinearModule, Observation
from ..index.index import at_sites
from ..index.preprocessing import site_mean, standardised
from .base import AbstractPredictor, FirstFit
from .regional import Regional, RegionalPredictor

Pairs = Float[Array, "*batch places places"]


class Area(LinearModule):
    """`max(rate · shortfall + weather, 0)`, or 0 if no site falls short.

    The shortfall is the weighted mean of the sites that report. `weights_at` gives the weights of the weather.
    """

    share: Scalar  # of the rate that kriging gives
    tilt: Float[Array, "2"]  # toward the sites that have the most weight already, and toward the nearest
    weather: Regional | None

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return jnp.zeros(0) if self.weather is None else self.weather.weights_at(context)

    def site_weights(self, context: Context) -> Float[Array, " sites"]:
        first, km = context["neighbour_weights"], context["neighbour_km"]
        logs = (1 + self.tilt[0]) * jnp.log(jnp.where(first > 0, first, 1.0)) - self.tilt[1] * ratio(km, km.mean())
        weights = jnp.exp(logs) * (first > 0)
        return ratio(weights, weights.sum())

    def rate(self, context: Context) -> Scalar:
        return jnp.maximum(self.share, 0.0) * context["shortfall_rate"]

    def __call__(self, observation: Observation) -> Scalar:
        assert observation.neighbours is not None
        weights = self.site_weights(observation.context) * observation.has_neighbour
        shortfall = ratio(weights @ observation.neighbours[:, 0], weights.sum())
        weather = 0.0 if self.weather is None else self.weather(observation)
        line = self.rate(observation.context) * shortfall + weather
        return jnp.where(shortfall > 0, jnp.maximum(line, 0.0), 0.0)


class AreaPredictor(AbstractPredictor):
    name = "area"
    sites: Count | None = None

    closed_form: ClassVar[bool] = True
    reads_measurements: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 2.0

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index, kriging = standardised(panel, self), Kriging.of(panel, self.sites)
        module = Area(np.ones(()), np.zeros(2), None)
        parts = [*(panel.only(fold.train, panel.loss) for fold in folds), panel]
        indexes = [replace(index, module=module, context=kriging.context(part, index.gain)) for part in parts]
        chosen = {"sites": len(np.unique(kriging.used(indexes[-1].context)))}
        fit = FirstFit.of(indexes, folds, chosen)
        if not panel.feature_names:
            return _at_mean_loss(panel, fit)
        own = RegionalPredictor(self.scaling, self.components, self.ridge)
        return _at_mean_loss(panel, _with_weather(panel, fit, own.start(panel, folds, seed)))

    def has_longer_normal(self, panel: Panel) -> bool:
        return False  # the level must stay that of a season with no shortfall, on which nothing is paid

    def needs_the_host(self) -> list[str]:
        return ["predictor=area"]

    def check(self, panel: Panel) -> None:
        if len(panel.measured_sites.zones) < 2 and (panel.place >= 0).any():
            raise InputError("predictor=area pays on other places, and there is only one. Add some in data.measured.")

    def warnings(self, panel: Panel) -> list[str]:
        sites = panel.measured_sites
        if not panel.units or any(sites.units) or set(sites.zones).isdisjoint(panel.sites):
            return []
        return ["data.measured has whole zones. If those figures count the insured units' own, the results flatter."]


def _with_weather(panel: Panel, area: FirstFit, weather: FirstFit) -> FirstFit:
    """Give each of the two the share that least squares finds for what they predict of unseen periods."""
    shares = np.array([1.0, 0.0])
    if area.inner:
        moments = _moments(panel, *(fit.unseen_and_fitted(panel)[0] for fit in (area, weather)))
        root = np.linalg.cholesky(moments + (1e-5 * np.trace(moments) + 1e-30) * np.eye(3)).T
        shares = nnls(root[:, :2], root[:, 2])[0]

    def joined(sites: Index, own: Index) -> Index:
        module = Area(np.asarray(shares[0]), sites.module.tilt, Regional(shares[1] * own.module.weights))
        context = sites.context | own.context | {"own_weights": shares[1] * own.context["own_weights"]}
        return replace(own, module=module, context=context)

    indexes = [joined(*pair) for pair in zip(area.indexes, weather.indexes, strict=True)]
    chosen = area.chosen | weather.chosen | {"share_of_sites": shares[0], "share_of_weather": shares[1]}
    return FirstFit.of(indexes, [fold for fold, _ in area.inner], chosen)


@over_zones
def _moments(block: PanelBlock, first: PerCell, second: PerCell) -> Summed:
    columns = jnp.stack([each - block.mean(each)[:, None, None] for each in (first, second, block.loss)], axis=-1)
    return Summed(jnp.einsum("zut,zuta,zutb->ab", block.fitting_weight, columns, columns))


def _at_mean_loss(panel: Panel, fit: FirstFit) -> FirstFit:
    loss, predicted = (unit_sums(panel, x) for x in (panel.loss, fit.index.predict(panel.weather)))
    level = fit.index.level + site_mean(panel, loss - predicted)
    return FirstFit.of([replace(x, level=level) for x in fit.indexes], [fold for fold, _ in fit.inner], fit.chosen)


class Kernel(NamedTuple):
    level: Pairs | Scalar
    reach: Scalar
    trust: Scalar  # the share that it has in the mix

    @classmethod
    def fitted(cls, correlation: Pairs, km: Pairs, kinds: list[np.ndarray], trust: float) -> "Kernel":
        """Each of the `kinds` flags the pairs that share a level. All have one reach."""
        pairs = [(correlation[flags], km[flags]) for flags in (kind & (correlation != 0) for kind in kinds)]

        def at(reach: float) -> tuple[float, float, list[float]]:
            shapes = [np.exp(-apart / reach) for _, apart in pairs]
            levels = [np.clip(ratio(x @ own, x @ x), 0, 0.95) for x, (own, _) in zip(shapes, pairs, strict=True)]
            errors = [np.sum((own - a * x) ** 2) for a, x, (own, _) in zip(levels, shapes, pairs, strict=True)]
            return sum(errors), reach, levels

        _, reach, levels = min(map(at, (km.mean() + 1) * 2 ** np.arange(-4, 7, 0.5)))
        return cls(np.tensordot(levels, kinds, 1), reach, trust)

    def mixed(self, correlation: Pairs, km: Pairs) -> Pairs:
        xp = namespace(correlation)
        modelled = self.level * xp.exp(-km / self.reach) + xp.eye(km.shape[-1])
        return self.trust * modelled + (1 - self.trust) * correlation


def _correlation(products: Pairs) -> tuple[Pairs, Float[Array, "*batch places"]]:
    deviation = namespace(products).sqrt(products.diagonal(0, -2, -1))
    return ratio(products, deviation[..., None] * deviation[..., None, :]), deviation


def _departures(table: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give each place's shortfalls less their mean, as a row of length 1. A gap is 0."""
    weight, values = table[:, 0, :, 0] * weight, table[:, 0, :, 1]
    rows = np.sqrt(weight) * (values - ratio(np.vecdot(weight, values), weight.sum(axis=1))[:, None])
    return ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True))


@dataclass(frozen=True)
class Kriging:
    candidates: Int[np.ndarray, " candidates"]  # the places that may be read

    # More than about a dozen add nothing, unless they are single farms, whose own noise takes more to average out.
    nearest: ClassVar[int] = 12
    nearest_farms: ClassVar[int] = 32
    # The kernel counts for this many periods of a pair's own record. With no distances it says much less.
    kernel_periods: ClassVar[int] = 200
    kernel_periods_unplaced: ClassVar[int] = 20
    least_weight: ClassVar[float] = 0.05  # of the largest. A site with less is not worth a line of the contract
    patterns: ClassVar[int] = 8  # of the zones' histories, which stand in for coordinates
    patch: ClassVar[int] = 800  # places, among which sites are chosen together

    @classmethod
    def of(cls, panel: Panel, sites: int | None) -> "Kriging":
        """Choose so many `sites`, or else all places that have a record."""
        periods = np.sum(panel.others[:, 0, :, 0] * panel.portfolio_weight > 0, axis=1)
        every = cls(np.flatnonzero(periods >= min(PERIODS_FOR_A_LEVEL, panel.independent_periods)))
        if not len(every.candidates):
            raise InputError(
                f"predictor=area needs sites that are measured in {PERIODS_FOR_A_LEVEL} periods or more. If the plots "
                "change from year to year, give the mean of each area's plots as one site in data.measured."
            )
        if sites is None or sites >= len(every.candidates):
            return every
        return cls(np.sort(every._chosen(panel, sites, periods / periods.max())))

    def context(self, panel: Panel, gain: np.ndarray) -> Context:
        """Give each site's nearest places, their weights, and the loss for each unit of their mean shortfall."""
        nearest, points, _ = self._nearest(panel)
        by_unit = at_sites((nearest, points), panel.site)
        products, km = _products(panel, panel.weather, *by_unit)
        some = evenly_spaced(panel.known, 500)
        correlation, deviation = _correlation(products.take(some))
        of_sites = np.pad(~np.eye(nearest.shape[1], dtype=bool), (1, 0))
        kinds = [of_sites, ~of_sites & ~np.eye(len(of_sites), dtype=bool)]
        kernel = Kernel.fitted(correlation, km.take(some), kinds, self._trust(panel))
        weights = np.zeros(nearest.shape)
        usual = np.mean(deviation[..., 1:][deviation[..., 1:] > 0].tolist() or 1.0)
        weights[panel.site] = _weights(panel.blocks, products, km, kernel=kernel, usual_deviation=usual)
        away = np.linalg.norm(points[:, 1:] - points[:, :1], axis=-1)
        context = {"neighbours": nearest, "neighbour_km": away, "neighbour_weights": weights}
        return context | {"shortfall_rate": weights.sum(axis=1) * (gain > 0)}

    @staticmethod
    def used(context: Context) -> np.ndarray:
        return context["neighbours"][context["neighbour_weights"] > 0]

    def _trust(self, panel: Panel) -> float:
        periods = self.kernel_periods_unplaced if panel.measured_sites.coordinates is None else self.kernel_periods
        return periods / (periods + panel.independent_periods)

    def _points(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Place the panel's sites and the measured ones: on the globe in km, or else by their losses' patterns."""
        measured = panel.measured_sites
        if measured.coordinates is not None and panel.coordinates is not None:
            return EARTH_KM * on_sphere(panel.coordinates), EARTH_KM * on_sphere(measured.coordinates)
        weight = panel.by_site(1.0 * (panel.weight > 0))
        means = np.stack([weight > 0, ratio(panel.by_site(panel.loss.host * (panel.weight > 0)), weight)], axis=-1)
        zones, places = (_departures(table, panel.portfolio_weight) for table in (means[:, None], panel.others))
        zone = pd.Index(panel.sites).get_indexer(measured.zones)
        places = np.where(zone[:, None] < 0, places, zones[zone])
        axes = np.linalg.eigh(zones.T @ zones)[1][:, -self.patterns :]
        return zones @ axes, places @ axes

    def _nearest(self, panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each site's nearest candidates, where it and they lie in km, and where all places lie."""
        (sites, places), measured = self._points(panel), panel.measured_sites
        count = self.nearest_farms if any(measured.units) else self.nearest + 1  # of which one may be the zone itself
        # Among places at one point, such as the farms of a village, those with the fewest gaps come first.
        gaps = 1e-3 * (1 - panel.others[self.candidates, 0, :, 0] @ panel.portfolio_weight)
        tree = KDTree(np.c_[places[self.candidates], gaps])
        found = tree.query(np.c_[sites, np.zeros(len(sites))], k=range(1, count + 1))[1]
        nearest = np.append(self.candidates, -1)[found].astype(np.int32)
        points = np.concatenate([sites[:, None], places[nearest]], axis=1)
        if measured.coordinates is None:  # a likeness was found on these same periods, so it is no distance
            points = 0 * points[..., :1]
        return nearest, points, places

    def _chosen(self, panel: Panel, count: int, completeness: np.ndarray) -> list[int]:
        """A place stands for the zones that would read it. Each next site explains the most of what is left."""
        nearest, _, points = self._nearest(panel)
        readers = np.bincount(nearest[nearest >= 0], minlength=len(points))
        history, chosen = _departures(panel.others, panel.portfolio_weight), []
        for places, sites in self._patches(np.flatnonzero(readers), points, count):
            km = cdist(points[places], points[places]) * (panel.measured_sites.coordinates is not None)
            left, is_free = history[places] @ history[places].T, np.ones(len(places), bool)
            some = slice(None, None, len(places) // 200 + 1)
            kernel = Kernel.fitted(left[some, some], km[some, some], [~np.eye(len(km[some]), dtype=bool)], 0)
            kernel = Kernel(kernel.level.max() * ~np.eye(len(km), dtype=bool), kernel.reach, self._trust(panel))
            left, importance, present = kernel.mixed(left, km), readers[places], completeness[places]
            for _ in range(min(sites, len(places))):
                variance = left.diagonal() + 1 / present - 1 + 1e-6  # a site with gaps is the noisier for them
                explained = left**2 @ importance - left.diagonal() ** 2 * importance
                best = np.argmax(np.where(is_free, present * explained / variance, -1))
                left = left - np.outer(left[best], left[best] / variance[best])
                is_free[best] = False
            chosen += places[~is_free].tolist()
        return chosen

    def _patches(self, places: np.ndarray, points: np.ndarray, sites: int) -> Iterator[tuple[np.ndarray, int]]:
        """Halve the places and the sites, across the longest axis, until a patch is small."""
        if len(places) <= self.patch or sites == 1:
            yield places[:: -(-len(places) // self.patch)], sites
            return
        places = places[np.argsort(points[places, points[places].var(axis=0).argmax()], kind="stable")]
        cut = len(places) * (sites // 2) // sites
        yield from self._patches(places[:cut], points, sites // 2)
        yield from self._patches(places[cut:], points, sites - sites // 2)


@over_zones
def _products(block: PanelBlock, weather: WeatherBlock, nearest: Array, points: Array) -> ByCell:
    """Give the covariances and the distances among each site's loss and the shortfalls of its nearest places."""
    shortfalls, reports = weather.others_at(nearest)
    columns = jnp.concatenate([block.loss[..., None], shortfalls[..., 0]], axis=-1)
    weight = block.weight[..., None] * jnp.pad(reports, [(0, 0)] * 3 + [(1, 0)], constant_values=True)
    mass = block.at_site(weight.sum(axis=2))
    mean = ratio(block.at_site(jnp.sum(weight * columns, axis=2)), mass)
    departures = jnp.sqrt(ratio(weight, mass[:, :, None])) * (columns - mean[:, :, None])
    km = jnp.linalg.norm(points[:, :, None] - points[:, :, :, None], axis=-1)
    return ByCell((block.at_site(departures.mT @ departures), km))


@over_zones
def _weights(_: None, products: Pairs, km: Pairs, *, kernel: Kernel, usual_deviation: Scalar) -> Array:
    """Solve the regression of the loss on the shortfalls, with no weight below 0, one weight at a time."""
    correlation, deviation = _correlation(products)
    correlation, is_usable = kernel.mixed(correlation, km), deviation[..., 1:] > 1e-6 * usual_deviation
    gram, relation, count = correlation[..., 1:, 1:], correlation[..., 0, 1:], is_usable.shape[-1]

    def improved(step: Array, weights: Array) -> Array:
        at = step % count
        best = weights[..., at] + (relation[..., at] - jnp.vecdot(gram[..., at, :], weights)) / gram[..., at, at]
        return jnp.where(jnp.arange(count) == at, jnp.maximum(best, 0.0)[..., None] * is_usable, weights)

    weights = jax.lax.fori_loop(0, 30 * count, improved, jnp.zeros_like(relation))
    # A site's own spread is drawn halfway, in logs, to the usual one.
    weights = ratio(weights, jnp.sqrt(deviation[..., 1:] * usual_deviation))
    return weights * (weights > Kriging.least_weight * weights.max(axis=-1, keepdims=True))
