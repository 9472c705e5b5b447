"""From a panel and a problem to the loop's inputs and first state."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtri

from ..._common.arrays import PerCell, PerZone, Scalar
from ..._common.errors import InputError
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._model.index import Index
from ..._model.objectives import AbstractObjective
from ..._model.predictors.custom import users_module
from ..._model.problem import Problem
from ..._model.scales import Scales
from ..._runtime.blocks import ZoneSplit
from ..._runtime.devices import devices
from ..._runtime.passes import Summed, over_zones
from .constraints import ContractBounds
from .optimisers import optimiser_for
from .schedule import Schedule, Start
from .standardise import in_blocks, single, standardise, with_predictor, zones_in_blocks
from .state import (
    Constant,
    DualPrices,
    Hyperparameters,
    Inputs,
    Parameters,
    SharedParameters,
    State,
    StaticConfig,
    Totals,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)

_NO_LIMIT = 1e6


@dataclass(frozen=True)
class Setup:
    config: StaticConfig
    inputs: Inputs
    state: State
    scales: Scales
    blocks: ZoneSplit
    transform: Any  # that made the inputs

    def in_own_units(self, history: np.ndarray) -> np.ndarray:
        if self.config.only_squares:
            return history
        loss_unit = self.scales.loss_unit
        return history * np.array([loss_unit * self.inputs.hyper.risk_scale, loss_unit, 1], np.float32)


def _hyperparameters(panel: Panel, problem: Problem, loss_unit: float, steps: int, start: Start) -> Hyperparameters:
    pricing, predictor, pooling = problem.pricing, problem.predictor, problem.contract.pooling
    periods = np.count_nonzero(panel.portfolio_weight)
    return Hyperparameters(
        objective=problem.measure.for_tracing(),
        pricing=pricing.for_tracing(),
        loss_unit=loss_unit,
        risk_scale=problem.measure.scale(panel, loss_unit),
        steps=steps,
        learning_rate=problem.optimizer.learning_rate,
        predictor_rate=Schedule.predictor_rate,
        first_smoothing=start.smoothing,
        last_smoothing=Schedule.last_smoothing(problem, start),
        cap=problem.contract.cap / loss_unit,
        max_premium=_NO_LIMIT if pricing.max_premium is None else pricing.max_premium / loss_unit,
        budget=_NO_LIMIT if pricing.budget is None else pricing.budget / panel.total_exposure / loss_unit,
        uncertainty=pricing.uncertainty_loading / np.sqrt(np.count_nonzero(panel.record.portfolio_weight)),
        pooling=Schedule.prior_periods / periods if pooling == "auto" else pooling,
        squares_weight=Schedule.squares_weight * predictor.anchor,
        l1=0.0 if predictor.l1 == "auto" else predictor.l1,
        weight_decay=predictor.weight_decay * predictor.anchor * (1 + (Schedule.anchor_periods / periods) ** 3),
        seed=np.array(problem.seed, np.uint32),
    )


@over_zones
def _cost_at_unit_slope(block: PanelBlock, index: PerCell, payout_unit: PerZone, *, trigger: Scalar) -> Summed:
    return Summed((block.share * payout_unit) @ block.mean(jnp.maximum(index - trigger, 0.0)))


@over_zones
def _first_auxiliary(
    block: PanelBlock,
    loss: PerCell,
    index: PerCell,
    payout_unit: PerZone,
    spread: PerZone,
    *,
    ramp: tuple,
    objective: AbstractObjective,
) -> PerZone:
    trigger, slope, cap = ramp
    payouts = jnp.clip(slope * (index - trigger) * payout_unit[:, None, None], 0.0, cap)
    return objective.first_auxiliary(*block.samples(loss - payouts), spread)


def _first_contracts(
    panel: Panel, problem: Problem, zones: Zones, hyper: Hyperparameters, start: Start
) -> tuple[np.ndarray, ZoneParameters]:
    """A common ramp that pays twice as often as the tail, and whose mean payout is within the premium limit."""
    trigger = ndtri(1 - np.clip(2 * problem.objective.tail, 0.05, 0.5)) if start.trigger is None else start.trigger
    cost = _cost_at_unit_slope(panel.record, zones.inputs, zones.payout_unit, trigger=trigger)
    slope = np.clip(
        min(hyper.max_premium, hyper.budget) / max(cost, 1e-9), np.exp(ContractBounds.least_log), Schedule.first_slope
    )
    pieces = problem.contract.pieces
    common = np.array([trigger, *[np.log(slope)] * pieces, *[np.log(2 / pieces)] * (pieces - 1), 0.0])
    # A limit saves capital. Where that costs nothing, it starts out of the way.
    terms = problem.pricing.linear_terms
    length = Schedule.first_ramp_length if Schedule.fits_every_sample(problem) else Schedule.pooled_ramp_length
    saves_nothing = terms is not None and terms.cost_of_capital == 0
    common[-1] = np.log(hyper.cap * panel.largest(1 / zones.payout_unit) if saves_nothing else slope * length)
    departures = np.zeros((len(panel.zones), len(common)))
    departures[:, -1] = np.minimum(np.log(hyper.cap / zones.payout_unit) - common[-1], 0.0)
    cells, ramp = (zones.loss, zones.inputs, zones.payout_unit, zones.spread), (trigger, slope, hyper.cap)
    return common, ZoneParameters(departures, _first_auxiliary(panel, *cells, ramp=ramp, objective=hyper.objective))


def _weights_and_structure(module: eqx.Module) -> tuple[PyTree, tuple]:
    weights, rest = eqx.partition(module, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(rest)
    if any(eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise InputError("The predictor holds a random key. Take one from Observation.key in each call instead.")
    leaves = [Constant(x.tobytes(), x.dtype, x.shape) if eqx.is_array(x) else x for x in leaves]
    return weights, (tuple(leaves), tree)


def _convolves(index: Index, panel: Panel) -> bool:
    if users_module(index.module) is None:
        return False
    traced = eqx.filter_make_jaxpr(lambda module, seen: module(seen))(
        index.module, index.blank_observation(panel.weather)
    )
    return "conv_general" in str(traced[0])


def set_up(
    panel: Panel,
    problem: Problem,
    index: Index,
    joint: bool,
    surrogate: bool = False,
    start: Start = Schedule.starts[0],
    beside: Setup | None = None,
) -> Setup:
    """A set-up that is trained `beside` another shares what it can of the other's arrays."""
    problem.measure.check(panel)
    blocks, predicted = panel.blocks, index.predict(panel.weather, exact=False)
    summary = panel.record.summary(predicted)
    scales = Scales.of(panel, summary, problem.contract.pooling != 0, problem.pricing.max_premium)
    zones, periods = standardise(panel, problem, scales, predicted, summary, surrogate)
    del predicted
    panel.weather.latest.clear()  # the inputs need the memory
    hyper = _hyperparameters(panel, problem, scales.loss_unit, Schedule.steps(panel, problem, joint, surrogate), start)
    common, own = _first_contracts(panel, problem, zones, hyper, start)
    recentred = joint and (index.transform.recentred or problem.predictor.has_longer_normal(panel))
    if joint:
        is_shared = beside and beside.transform is index.transform
        inputs = beside.inputs.zones.inputs if beside and is_shared else index.transform.inputs(panel.weather)
        zones = with_predictor(zones, panel, scales, index, inputs, recentred)
    if beside:
        zones = zones._replace(
            loss=beside.inputs.zones.loss, observed=beside.inputs.zones.observed, recorded=beside.inputs.zones.recorded
        )
    weights, structure = _weights_and_structure(index.module) if joint else (None, None)

    flat_sums = problem.contract.pooling == 0 and zones.observed is not None and not joint
    config = StaticConfig(
        minimax=problem.objective.is_minimax,
        surrogate=surrogate,
        limited=problem.contract.limit == "learned" and not surrogate,
        recentred=recentred,
        l1=joint and problem.predictor.l1 != 0,
        uncertainty=problem.pricing.uncertainty_loading > 0,
        flat_sums=flat_sums and not problem.contract.limits_frequency,
        structure=structure,
        optimiser=optimiser_for(problem.optimizer, problem.objective.is_minimax),
        devices=devices(blocks.compute) if blocks.hosts.count > 1 else blocks.devices,
        convolves_on_cpu=joint and blocks.devices[0].platform == "cpu" and _convolves(index, panel),
    )

    for_zones, for_periods = (
        np.zeros(len(panel.zones)),
        0.0 * (periods.weight if periods.season_chance is None else periods.season_chance),
    )
    own, multipliers = in_blocks(single((own, ZoneMultipliers(zones.importance, for_zones, for_zones))), blocks)
    params, hyper = Parameters(single(SharedParameters(weights, common)), own), single(hyper)
    prices = single(DualPrices(0.0, Totals(for_periods, for_periods if surrogate else 0.0, 0.0), 0.0, 0.0))
    state = State(np.float32(0), params, config.optimiser.init(params, hyper), multipliers, prices)
    return Setup(
        config,
        Inputs(zones_in_blocks(zones, blocks), periods, hyper, params.shared.predictor),
        state,
        scales,
        blocks,
        index.transform,
    )


def in_batches(setup: Setup, batch_zones: int | None) -> Setup:
    """The devices share a batch equally. One that would hold every zone is no batch."""
    blocks, for_each_device = setup.blocks, -(-(batch_zones or 0) // len(setup.config.devices))
    if not 0 < for_each_device < np.prod(blocks.shape) // len(blocks.devices):
        return setup
    return replace(setup, config=replace(setup.config, batch_zones=for_each_device, minimax=False))


def for_least_squares(setup: Setup) -> Setup:
    """The same loop with the contracts switched off, so that a step costs only the predictor's own gradient."""
    hyper = setup.inputs.hyper._replace(**single(dict(Schedule.least_squares)))
    return replace(setup, config=replace(setup.config, only_squares=True), inputs=setup.inputs._replace(hyper=hyper))
