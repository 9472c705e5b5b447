"""The closed-form fit that every predictor starts from: ridge regression, tuned on inner folds."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..._data.panel import Panel
from ..._data.splits import Fold, inner_folds
from ..._settings import Problem
from .index import Index
from .modules import MLP, Custom, Given, Linear, Regional
from .preprocessing import preprocessing
from .regions import regions
from .ridge import Ridge

_SHARED_RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_REGIONAL_RIDGES = (0.003, 0.015, 0.06, 0.5)
_INNER_FOLDS = 4
_NO_CEILING = np.array([100.0, 0.0])


@dataclass(frozen=True)
class Fit:
    """The index fitted on all the panel's periods, and those fitted without each inner fold."""

    index: Index
    inner: list[tuple[Fold, Index]]
    chosen: dict[str, float]

    def unseen(self, panel: Panel) -> np.ndarray:
        """Each period's predicted loss under the index that was fitted without it."""
        predicted = np.zeros(panel.loss.shape)
        for fold, index in self.inner:
            predicted[..., fold.test] = index.predict(panel.features[:, :, fold.test], panel.site)
        return predicted


def given_index(panel: Panel) -> Index:
    sites = len(panel.sites)
    return Index(np.zeros((sites, 1)), np.eye(1), np.zeros((sites, 0)), np.zeros(sites), np.ones(sites), Given())


def initial_index(panel: Panel, problem: Problem) -> Index:
    return least_squares(panel, problem).index


def least_squares(panel: Panel, problem: Problem) -> Fit:
    settings, sites, folds = problem.predictor, len(panel.sites), inner_folds(panel, _INNER_FOLDS)
    if settings.name == "given":
        index = given_index(panel)
        return Fit(index, [(fold, index) for fold in folds], {})
    index = preprocessing(panel, settings)
    if settings.name == "custom":
        index = replace(index, module=Custom(settings.module))
        index.module.check(index.size)
        return Fit(index, [(fold, index) for fold in folds], {})

    inputs = index.all_inputs(panel.features, panel.site, panel.weight > 0)
    membership = np.zeros((sites, 0)) if settings.name == "linear" else regions(panel, index, inputs)
    is_regional = settings.name == "regional"
    ridge = Ridge(
        panel, index, inputs, np.c_[np.ones(sites), membership[:, : None if is_regional else 0]], membership, folds
    )
    shared = _SHARED_RIDGES if settings.ridge == "auto" else (settings.ridge,)
    varying = is_regional and membership.size > 0
    chosen, weights = ridge.shared_fit(list(itertools.product(shared, _REGIONAL_RIDGES if varying else (1.0,))))
    details = {"ridge": chosen[0]} | ({"regional_ridge": chosen[1]} if varying else {})
    if is_regional:
        site_ridge, own = ridge.site_fit(weights)
        details |= {"zone_ridge": site_ridge} if site_ridge < np.inf else {}
        indexes = [
            replace(index, context=np.c_[ridge.terms, u], module=Regional(w, _NO_CEILING))
            for w, u in zip(weights, own, strict=True)
        ]
    else:
        modules: list = [Linear(w[0]) for w in weights]
        if settings.name == "mlp":
            modules = [
                MLP.around(one, membership.shape[1], settings.width, settings.depth, problem.seed) for one in modules
            ]
        indexes = [replace(index, context=membership, module=module) for module in modules]
    return Fit(indexes[-1], list(zip(folds, indexes, strict=False)), details)
