"""Setting the loop up for a panel, and reading a design off its last state."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.special import ndtri

from .. import measures
from .._design import Design, zone_of_site
from .._errors import InputError
from .._panel import Panel
from .._predictors import Index
from .._settings import Problem
from .._tracker import Tracker
from .loop import as_arrays, run
from .settle import settle
from .standardise import Units, block_layout, in_blocks, single, standardise, zones_in_blocks
from .state import Dials, Form, Inputs, Own, Prices, Shared, State, ZonePrices, Zones
from .step import ADAM, LOG_RANGE

_NO_LIMIT = 1e6
_LEAST_SQUARES_STEPS = 200


@dataclass(frozen=True)
class Setup:
    form: Form
    inputs: Inputs
    state: State
    units: Units


def _steps(problem: Problem, joint: bool) -> int:
    if problem.optimizer.steps != "auto":
        return problem.optimizer.steps
    if problem.objective.across != "mean":
        return 2000
    # Pooled contracts are not meant to fit every last sample; free ones are.
    return 1000 if problem.contract.pooling == 0 else 200


def _dials(panel: Panel, problem: Problem, units: Units, joint: bool) -> Dials:
    pricing = problem.pricing
    exacting = problem.contract.pooling == 0 or problem.objective.across != "mean"
    return Dials(
        steps=_steps(problem, joint),
        learning_rate=problem.optimizer.learning_rate,
        predictor_rate=0.1,
        first_smoothing=0.3,
        last_smoothing=0.001 if exacting else 0.03,
        tail=problem.objective.tail,
        cap=problem.contract.cap / units.money,
        max_premium=_NO_LIMIT if pricing.max_premium is None else pricing.max_premium / units.money,
        budget=_NO_LIMIT if pricing.budget is None else pricing.budget / panel.exposure.sum() / units.money,
        markup=pricing._markup,
        cost_of_capital=pricing._capital_cost,
        capital_tail=pricing.capital_tail,
        pooling=problem.contract.pooling,
        risk_weight=1.0,
        squares_weight=0.1,
        decay=0.1,
    )


def _first_contracts(
    panel: Panel, problem: Problem, zones: Zones, dials: Dials, index: np.ndarray
) -> tuple[np.ndarray, Own]:
    """A common ramp that pays in the worst periods and spends most of the premium, and its thresholds."""
    trigger = ndtri(1 - np.clip(1.5 * dials.tail, 0.05, 0.5))
    above = np.maximum(index - trigger, 0.0) * zones.spread[:, None, None]
    cost = (dials.markup + 3 * dials.cost_of_capital) * panel.exposure_share @ panel.zone_mean(above)
    slope = np.clip(min(dials.max_premium, dials.budget) / max(cost, 1e-9), np.exp(LOG_RANGE[0]), 1.0)
    pieces = problem.contract.pieces
    common = np.array([trigger, *[np.log(slope)] * pieces, *[np.log(2 / pieces)] * (pieces - 1)])
    retained, weights = panel.samples(zones.loss - np.minimum(slope * above, dials.cap))
    threshold = measures.value_at_risk(retained, dials.tail, weights) / zones.spread
    return common, Own(np.zeros((len(index), 2 * pieces)), threshold)


def _no_moments(parameters: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(ADAM.init, parameters))


def _split(module: Any) -> tuple[Any, Any]:
    weights, rest = eqx.partition(module, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(rest)
    if any(map(eqx.is_array, leaves)):
        raise InputError("The predictor holds an integer or boolean array. Make it a tuple, or a float array.")
    return weights, (tuple(leaves), tree)


def set_up(panel: Panel, problem: Problem, index: Index, joint: bool, surrogate: bool = False) -> Setup:
    predicted = index.predict(panel.features, panel.site)
    units = Units.of(panel, predicted, pooled=problem.contract.pooling > 0)
    zones, periods = standardise(panel, problem, units, predicted, index if joint else None)
    dials = _dials(panel, problem, units, joint)
    common, own = _first_contracts(panel, problem, zones, dials, units.index(predicted))
    weights, structure = _split(index.module) if joint else (None, None)

    layout, zero = block_layout(zones, problem), np.zeros(len(panel.zones))
    own, zone_prices = in_blocks(single((own, ZonePrices(zones.importance, zero, zero))), layout)
    by_period = np.zeros(len(panel.periods))
    shared, prices = single(
        (Shared(weights, common), Prices(0.0, by_period, by_period if surrogate else 0.0, 0.0, 0.0))
    )
    form = Form(problem.objective.name, problem.objective.across != "mean", surrogate, structure)
    state = State(np.float32(0), shared, own, _no_moments(shared), _no_moments(own), zone_prices, prices)
    return Setup(form, Inputs(zones_in_blocks(zones, layout), periods, single(dials), shared.predictor), state, units)


def _trained(index: Index, setup: Setup, state: State) -> Index:
    if setup.form.structure is None:
        return index
    weights = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), state.shared.predictor)
    return replace(index, module=setup.form.module(weights))


def fit_least_squares(panel: Panel, problem: Problem, index: Index, tracker: Tracker) -> Index:
    """Fit a predictor that has no closed form, by the same loop with the contracts switched off."""
    setup = set_up(panel, problem, index, joint=True)
    dials = setup.inputs.dials._replace(
        steps=_LEAST_SQUARES_STEPS,
        risk_weight=0,
        squares_weight=1,
        predictor_rate=0.3,
        decay=0.01 * problem.predictor.ridge,
    )
    state, _ = run(setup.form, setup.inputs._replace(dials=single(dials)), setup.state, tracker)
    return _trained(index, setup, state)


def fit_contracts(
    panel: Panel, problem: Problem, index: Index, tracker: Tracker, joint: bool, surrogate: bool = False
) -> Design:
    """Learn the contracts, and with `joint` the predictor too. The premium limits then hold exactly."""
    setup = set_up(panel, problem, index, joint, surrogate)
    state, history = run(setup.form, setup.inputs, setup.state, tracker)
    index = _trained(index, setup, state)
    shape = (state.shared.shape + state.own.shape).reshape(-1, len(state.shared.shape))[: len(panel.zones)]
    contracts = setup.units.contracts(shape, problem.contract.cap)
    contracts = settle(panel, problem, contracts, index.predict(panel.features, panel.site), surrogate)
    history = history * np.array([setup.units.money, setup.units.money, 1], np.float32)
    return Design(index, contracts, zone_of_site(panel), {"steps": len(history)}, as_arrays(state, history))
