"""Linear indexes whose weights vary by region and by zone: of anomalies and their bends, or of named covers."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, namespace
from ..._common.errors import InputError
from ..._common.options import Auto, Share
from ..._data.panel import Panel
from ..._data.splits import Fold, sampled_values
from ..index import Index, LinearModule
from ..index.preprocessing import preprocessed
from ..index.regions import Regions
from ..index.ridge import Ridge
from .base import AbstractPredictor, FirstFit


class Regional(LinearModule):
    """`inputs · (terms @ weights + own_weights)`, where a site's terms are 1 and its membership of each region."""

    weights: Float[Array, "terms inputs"]

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        own = context["own_weights"]
        return context["terms"] @ self.weights + jnp.pad(own, (0, self.weights.shape[1] - len(own)))  # none on bends


class RegionalPredictor(AbstractPredictor):
    name = "regional"
    # `auto` is none, since a ceiling understates the worst seasons' losses where a buyer cannot see it.
    ceiling: Share | Auto = "auto"

    closed_form: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 2.0
    # The main patterns of weather that get a bend of their own. Later ones are mostly noise.
    patterns: ClassVar[int] = 8
    # In spreads of the index. A ceiling this soft still ranks the periods above it.
    ceiling_rounding: ClassVar[float] = 0.55

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = preprocessed(panel, self, self.patterns)
        fit = regional_ridge(panel, index, index.transform.anomalies.size, folds, self, Regional)
        if self.ceiling in ("auto", 1):
            return fit
        ceiling = {"ceiling": self._ceiling_of(fit.index, panel)}
        indexes = [replace(each, context=each.context | ceiling) for each in fit.indexes]
        return FirstFit.of(indexes, folds, fit.chosen | {"ceiling": float(self.ceiling)})

    def membership(self, panel: Panel) -> np.ndarray:
        return Regions.membership(panel, preprocessed(panel, self, self.patterns).transform)

    def needs_the_host(self) -> list[str]:
        return super().needs_the_host() + ["predictor.ceiling"] * (self.ceiling not in ("auto", 1))

    def _ceiling_of(self, index: Index, panel: Panel) -> np.ndarray:
        """Each site's height and rounding: the index levels off near that quantile of its training values."""
        values = sampled_values(panel, index.output(panel.weather))
        height, rounding = np.quantile(values, float(self.ceiling)), self.ceiling_rounding * values.std() + 1e-6
        return np.tile([height, rounding], (len(panel.sites), 1))


def regional_ridge(
    panel: Panel, index: Index, anomalies: int, folds: list[Fold], predictor: AbstractPredictor, module: type
) -> FirstFit:
    membership = Regions.membership(panel, index.transform)
    terms = namespace(membership).concatenate([np.ones((*panel.site_shape, 1)), membership], axis=-1)
    ridge = Ridge(panel, index, anomalies, terms, membership, folds, predictor.has_longer_normal(panel))
    fit, index = ridge.fit(predictor.ridge, with_own_weights=True, index=index)
    indexes = [
        replace(index, module=module(shared), context={"terms": terms, "own_weights": own})
        for shared, own in zip(fit.weights, fit.own_weights, strict=True)
    ]
    return FirstFit.of(indexes, folds, fit.chosen)


class CoverWeights(LinearModule):
    """The weights vary by region and zone, but are never negative: worse weather never pays less."""

    weights: Float[Array, "terms covers"]

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return jnp.maximum(context["terms"] @ self.weights + context["own_weights"], 0.0)


class CoversPredictor(AbstractPredictor):
    """A short index of named covers, such as degree days above 30 °C from 1 July to 15 August."""

    name = "covers"

    closed_form: ClassVar[bool] = True
    covers_alone: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 2.0

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        index = preprocessed(panel, self)
        return regional_ridge(panel, index, index.transform.size, folds, self, CoverWeights)

    def membership(self, panel: Panel) -> np.ndarray:
        return Regions.membership(panel, preprocessed(panel, self).transform)

    def check(self, panel: Panel) -> None:
        if panel.layout is None:
            raise InputError("predictor=covers needs weather by date. Give it as a second table, and set data.date.")
        if self.covers == 0:
            raise InputError("predictor=covers needs at least one cover. Raise predictor.covers.")
