"""A linear index of anomalies and their bends, whose weights vary by region and by zone."""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._settings import Auto, Share
from ..index import Index, Observation, PredictorModule
from ..index.preprocessing import standardised, with_bends
from ..index.regions import Regions
from ..index.ridge import Ridge
from .base import AbstractPredictor, Fit


class Regional(PredictorModule):
    """`inputs · (terms @ weights + own_weights)`, where a site's terms are 1 and its membership of each region."""

    weights: Any  # (terms, inputs)

    def __call__(self, observation: Observation) -> Any:
        context, size = observation.context, self.weights.shape[1]
        own = jnp.pad(context["own_weights"], (0, size - len(context["own_weights"])))  # none on the bends
        line = observation.features @ (context["terms"] @ self.weights + own)
        if "ceiling" not in context:
            return line
        height, rounding = context["ceiling"]
        return line - (line - height + jnp.sqrt((line - height) ** 2 + rounding**2)) / 2  # a rounded minimum


class RegionalPredictor(AbstractPredictor):
    name: str = "regional"
    ceiling: Share | Auto = "auto"

    closed_form: ClassVar[bool] = True
    weight_decay: ClassVar[float] = 2.0
    # The main patterns of weather that get a bend of their own. Later ones are mostly noise.
    patterns: ClassVar[int] = 8
    # In spreads of the index. A ceiling this soft still ranks the periods above it.
    ceiling_rounding: ClassVar[float] = 0.55

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> Fit:
        index = standardised(panel, self)
        transform = with_bends(panel, index.transform, self.patterns)
        index = replace(index, transform=transform)
        inputs = transform.of_panel(panel.weather, panel.weight > 0)
        membership = Regions.membership(panel, transform)
        terms = np.column_stack([np.ones(len(panel.sites)), membership])

        ridge = Ridge(panel, index, inputs, transform.anomalies.size, terms, membership, folds)
        chosen, weights = ridge.shared_fit(self.ridge)
        chosen_for_sites, own_weights = ridge.site_fit(weights)
        indexes = [
            replace(index, module=Regional(shared), context={"terms": terms, "own_weights": own})
            for shared, own in zip(weights, own_weights, strict=True)
        ]
        chosen |= chosen_for_sites
        if self.ceiling not in ("auto", 1):
            ceiling = self._ceiling_of(indexes[-1], panel)
            indexes = [replace(each, context=each.context | {"ceiling": ceiling}) for each in indexes]
            chosen |= {"ceiling": float(self.ceiling)}
        return Fit.of(indexes, folds, chosen)

    def _ceiling_of(self, index: Index, panel: Panel) -> np.ndarray:
        """Each site's height and rounding: the index levels off near that quantile of its training values."""
        values = index.output(panel.weather)[panel.weight > 0]
        height, rounding = np.quantile(values, float(self.ceiling)), self.ceiling_rounding * values.std() + 1e-6
        return np.tile([height, rounding], (len(panel.sites), 1))
