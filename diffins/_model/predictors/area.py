"""An index of the shortfalls that are measured at other places, with any weather."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from ..._common.arrays import Array, Context, PerCell, Scalar, ratio
from ..._common.errors import InputError
from ..._common.options import Count
from ..._data.device_panel import PanelBlock, unit_sums
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._runtime import Summed, over_zones
from ..index import Index, LinearModule, Observation
from ..index.kriging import Kriging
from ..index.preprocessing import site_mean, standardised
from .base import AbstractPredictor, FirstFit
from .regional import Regional, RegionalPredictor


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
