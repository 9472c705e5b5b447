"""From a panel and a problem to the loop's inputs and first state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.special import ndtri

from ... import measures
from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._model.index import Index
from ..._model.scales import Scales
from ..._model.score import zone_risk
from ..._runtime.devices import devices
from ..._settings import Problem
from .standardise import block_layout, in_blocks, single, standardise, zones_in_blocks
from .state import (
    DualPrices,
    Hyperparameters,
    Inputs,
    SharedParameters,
    State,
    StaticConfig,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)
from .step import ADAM, LOG_RANGE

_NO_LIMIT = 1e6
_PRIOR_PERIODS = 12  # pooling=auto is this over the number of periods, so a longer history frees the zones
# The pull toward the least-squares weights. The more weights there are to overfit with, the stronger it is.
_DECAY = {"regional": 5.0, "linear": 0.1, "mlp": 0.5, "custom": 0.5}


class Start(NamedTuple):
    trigger: float | None  # in spreads of the index; None places it by the tail
    smoothing: float


STARTS = (Start(None, 0.3), Start(-1.5, 0.05), Start(0.0, 0.05), Start(1.2, 0.05))
_FEW_CELLS = 2_500


@dataclass(frozen=True)
class Setup:
    config: StaticConfig
    inputs: Inputs
    state: State
    scales: Scales


def _exacting(problem: Problem) -> bool:
    """Pooled contracts are not meant to fit every last sample. Free ones are, and so is a minimax."""
    return problem.contract.pooling == 0 or problem.objective.across != "mean"


def _steps(panel: Panel, problem: Problem, joint: bool, surrogate: bool) -> int:
    if problem.optimizer.steps != "auto":
        return problem.optimizer.steps
    if not _exacting(problem):
        # Stopping this early is part of the regularisation; the other forms need longer to take shape.
        plain = (
            problem.predictor.name == "regional" and problem.objective.name == "cvar" and problem.contract.pieces == 1
        )
        return 60 if plain else 200
    # Few samples make a jagged loss, and also a quick step.
    patience = (10 if surrogate else 3) if panel.loss.size <= _FEW_CELLS and not joint else 1
    return patience * (1000 if problem.objective.across == "mean" else 2000)


def _hyperparameters(
    panel: Panel, problem: Problem, scales: Scales, joint: bool, surrogate: bool, start: Start
) -> Hyperparameters:
    pricing, objective = problem.pricing, problem.objective
    # VaR and the chance of shortfall feel only the samples within the smoothing, so it must stay wider.
    finest = 0.02 if objective.name in ("var", "shortfall") else 0.001
    return Hyperparameters(
        steps=_steps(panel, problem, joint, surrogate),
        learning_rate=problem.optimizer.learning_rate,
        predictor_rate=0.1,
        first_smoothing=start.smoothing,
        last_smoothing=finest if _exacting(problem) else min(0.1, start.smoothing),
        tail=objective.tail,
        risk_aversion=objective.risk_aversion * (scales.money if problem._wealth is None else 1.0),
        wealth=(problem._wealth or 1.0) / scales.money,
        line=objective.threshold / scales.money,
        cap=problem.contract.cap / scales.money,
        max_premium=_NO_LIMIT if pricing.max_premium is None else pricing.max_premium / scales.money,
        budget=_NO_LIMIT if pricing.budget is None else pricing.budget / panel.exposure.sum() / scales.money,
        markup=pricing.markup,
        cost_of_capital=pricing.capital_cost,
        uncertainty=pricing.uncertainty_loading / np.sqrt(np.count_nonzero(panel.portfolio_weight)),
        capital_tail=pricing.charged_tail,
        pooling=_PRIOR_PERIODS / np.count_nonzero(panel.portfolio_weight)
        if problem.contract.pooling == "auto"
        else problem.contract.pooling,
        risk_weight=1.0,
        squares_weight=0.1 * problem.predictor.anchor,
        l1=0.0 if problem.predictor.l1 == "auto" else problem.predictor.l1,
        decay=_DECAY.get(problem.predictor.name, 0.0) * problem.predictor.anchor,
    )


def _first_contracts(
    panel: Panel, problem: Problem, zones: Zones, hyper: Hyperparameters, index: np.ndarray, start: Start
) -> tuple[np.ndarray, ZoneParameters]:
    """A common ramp that pays in the worst periods and spends most of the premium, and its thresholds."""
    trigger = ndtri(1 - np.clip(1.5 * hyper.tail, 0.05, 0.5)) if start.trigger is None else start.trigger
    above = np.maximum(index - trigger, 0.0) * zones.spread[:, None, None]
    cost = (hyper.markup + 3 * hyper.cost_of_capital) * panel.exposure_share @ panel.zone_mean(above)
    slope = np.clip(min(hyper.max_premium, hyper.budget) / max(cost, 1e-9), np.exp(LOG_RANGE[0]), 1.0)
    pieces = problem.contract.pieces
    common = np.array([trigger, *[np.log(slope)] * pieces, *[np.log(2 / pieces)] * (pieces - 1)])
    retained, weights = panel.samples(zones.loss - np.minimum(slope * above, hyper.cap))
    threshold = measures.value_at_risk(retained, hyper.tail, weights) / zones.spread
    if problem.objective.name == "evar":
        threshold = np.full(len(index), -0.5)
    return common, ZoneParameters(np.zeros((len(index), 2 * pieces)), threshold)


def _no_moments(parameters: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(ADAM.init, parameters))


def _measure(problem: Problem) -> str:
    objective = problem.objective
    if objective.name != "utility":
        return objective.name
    return "log" if objective.utility == "crra" and abs(objective.risk_aversion - 1) < 1e-3 else objective.utility


def _split(module: Any) -> tuple[Any, Any]:
    weights, rest = eqx.partition(module, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(rest)
    if any(map(eqx.is_array, leaves)):
        raise InputError("The predictor holds an integer or boolean array. Make it a tuple, or a float array.")
    return weights, (tuple(leaves), tree)


def set_up(
    panel: Panel, problem: Problem, index: Index, joint: bool, surrogate: bool = False, start: Start = STARTS[0]
) -> Setup:
    if problem.objective.name == "utility":
        zone_risk(panel, panel.loss, problem)  # refuses a ruinous loss before any work is spent
    predicted = index.predict(panel.features, panel.site)
    scales = Scales.of(panel, predicted, pooled=problem.contract.pooling != 0)
    zones, periods = standardise(panel, problem, scales, predicted, index if joint else None)
    hyper = _hyperparameters(panel, problem, scales, joint, surrogate, start)
    common, own = _first_contracts(panel, problem, zones, hyper, scales.index(predicted), start)
    weights, structure = _split(index.module) if joint else (None, None)

    layout, zero = block_layout(zones, problem), np.zeros(len(panel.zones))
    own, multipliers = in_blocks(single((own, ZoneMultipliers(zones.importance, zero, zero))), layout)
    by_period = np.zeros(len(panel.periods))
    shared, prices = single(
        (SharedParameters(weights, common), DualPrices(0.0, by_period, by_period if surrogate else 0.0, 0.0, 0.0))
    )
    flat_sums = problem.contract.pooling == 0 and zones.observed is not None and not joint
    flat_sums &= not problem.contract.limits_frequency
    l1 = joint and problem.predictor.l1 != 0
    config = StaticConfig(
        _measure(problem),
        problem.objective.across != "mean",
        surrogate,
        l1,
        problem.pricing.uncertainty_loading > 0,
        flat_sums,
        structure,
        devices(problem.compute),
    )
    state = State(np.float32(0), shared, own, _no_moments(shared), _no_moments(own), multipliers, prices)
    return Setup(
        config, Inputs(zones_in_blocks(zones, layout), periods, single(hyper), shared.predictor), state, scales
    )
