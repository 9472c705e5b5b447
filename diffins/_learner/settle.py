"""The last stage of a fit: from where training stands to contracts that keep their limits and are worth selling."""

from dataclasses import replace
from typing import NamedTuple

import jax

from .._common.arrays import Array
from .._data.raw_panel import AnyPanel
from .._model import Contracts, Design, FirstFit, Index, Scales
from .._model.projection import Limits
from .._model.scenarios import simulation_of
from .._model.selling import verdict
from .lagrangian import L1_WIDTH
from .start import Setup
from .state import State, Terms, Zones


class End(NamedTuple):
    """Where training stands. The state may still have its padding."""

    state: State
    scales: Scales
    zones: Zones  # only their `lowest` and `sheet_cap` are read
    history: Array  # each step's objective, mean premium and squared error

    @property
    def terms(self) -> Terms:
        return self.state.params.shared.contract + self.state.params.zones.contract[: len(self.zones.lowest)]


def settle(panel: AnyPanel, index: Index, setup: Setup, end: End) -> Design:
    """Write the trained terms in the losses' own units, and scale them into the limits."""
    index, config = trained_index(panel, index, setup, end.state), setup.config
    contracts, predicted = contracts_at(setup, end), index.predict(panel.weather)
    limits = setup.solver.limits
    seasons = None if config.form.is_surrogate else simulation_of(panel, predicted, limits.seasons)
    exact = limits.projected(
        panel, contracts, predicted, config.form.is_surrogate, config.form.learns_limit, seasons=seasons
    )
    return Design(index, exact.contracts, panel.zone_of_site, score=exact.score, predicted=predicted, seasons=seasons)


def checked(panel: AnyPanel, limits: Limits, first: FirstFit, design: Design, withdraws: bool = True) -> Design:
    """Raise the quote and lower the cover as far as the inner folds of the `first` fit call for."""
    predicted, price = design.predicted, design.score.price
    cells, load = (predicted, *first.unseen_and_fitted(panel)), (price.premium, price.expected)
    checks = {"cross_fits": limits.cross_fits, "withdraws": limits.needs_proof}
    found = verdict(panel, cells, design.contracts, load, measure=limits.objective, prior=first.prior, **checks)
    del cells
    exact = limits.projected(
        panel, design.contracts, predicted, withdraws=withdraws, factors=found[:2], seasons=design.seasons
    )
    return replace(design, contracts=exact.contracts, score=exact.score, details=design.details | found.figures)


def trained_index(panel: AnyPanel, index: Index, setup: Setup, state: State) -> Index:
    if setup.config.structure is None:
        return index
    weights = jax.tree.map(lambda leaf: leaf.astype(float), state.params.shared.predictor)
    if setup.config.l1:
        weights = jax.tree.map(lambda leaf: leaf * (abs(leaf) > L1_WIDTH), weights)
    return setup.solver.predictor.at_mean_loss(panel, replace(index, module=setup.config.module(weights)))


def contracts_at(setup: Setup, end: End) -> Contracts:
    """Give the contracts as they stand, before any limit is enforced."""
    return setup.config.form.written(end.terms, end.scales, end.zones, setup.solver.numbers.cap)
