"""From a panel and a problem to the loop's standardised inputs and its first state."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._common.errors import InputError
from .._data.device_panel import DevicePanel, PanelBlock, summary, unit_sums
from .._data.panel import Panel
from .._data.weather import WeatherBlock
from .._model.contracts import Scales, loss_unit_of
from .._model.index import Index, Observation
from .._model.index.preprocessing import unit_mean
from .._model.objectives import AbstractObjective
from .._model.predictors.custom import users_module
from .._model.problem import Problem
from .._model.projection import trigger_range
from .._model.scenarios import Distributions, Scenarios, simulation
from .._model.sheet.sheet import Sheet
from .._runtime.block_runner import ByCell, Common, Summed
from .._runtime.blocks import ZoneSplit
from .._runtime.programs import over_zones, program
from .lagrangian import unit_moments
from .moves import ContractBounds, optimiser_for
from .solver import Schedule, Start
from .state import (
    Constant,
    DualPrices,
    Hyperparameters,
    Inputs,
    Parameters,
    Periods,
    SharedParameters,
    State,
    StaticConfig,
    Totals,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)


class Plan(NamedTuple):
    """What the host knows of a fit beforehand. Its floats are traced, and the rest shapes the program."""

    seasons: int  # how many to simulate
    has_gaps: bool
    pooled: bool
    pieces: int
    keeps_inputs: bool  # of the predictor
    max_premium: Scalar  # infinite where it sets no unit for the payouts
    least_importance: Scalar
    trigger: Scalar  # of the first ramp, as is its length
    length: Scalar  # 0 where the limit starts out of the way


@over_zones
def index_cells(weather: WeatherBlock, tables: Index, *, rest: Index, joint: bool, keeps_inputs: bool) -> ByCell:
    """The predictions, and for `joint` training the inputs, the series, and its days if those differ by zone."""
    index = eqx.combine(tables, rest)
    inputs = index.transform(weather)
    series = weather.series[..., : index.measured, :] if joint and index.measured else None
    days = weather.days if series is not None and weather.own else None
    return ByCell((index.of_inputs(inputs, weather), inputs if keeps_inputs else None, series, days))


@over_zones
def _standardised(
    block: PanelBlock, record: PanelBlock, predicted: PerCell, centre: PerZone, stretch: PerZone, *, loss_unit: Scalar
) -> ByCell:
    index = record.masked((predicted - centre[:, None, None]) / stretch[:, None, None])
    return ByCell((block.loss / loss_unit, index, block.counted, record.counted))


@over_zones
def _seasons(block: PanelBlock, predicted: PerCell, distributions: Distributions, *, scenarios: Scenarios) -> ByCell:
    mean, deviation = unit_moments(block.masked(predicted), block.weight)
    return ByCell((scenarios.simulated(predicted, block.counted, distributions) - mean) / deviation)


def standardise(
    panel: DevicePanel,
    plan: Plan,
    hyper: Hyperparameters,
    predicted: PerCell,
    extent: tuple[PerZone, PerZone] | None,
    sheet_cap: PerZone | None,
) -> tuple[Zones, Periods, Scales]:
    """The loop's view of the panel, for a fixed index. The triggers stay within any `extent`."""
    record, period_weight = panel.record, panel.cells.period_weight
    found = summary(record, predicted)
    scales = Scales.of(panel, found, plan.pooled, plan.max_premium)
    if sheet_cap is not None:  # the index is then money itself
        scales = replace(scales, centre=0 * found.mean, stretch=scales.loss_unit + 0 * found.mean)
    seasons, season_chance = None, None
    if plan.seasons:
        distributions, scenarios = simulation(record, predicted, count=plan.seasons, for_training=True)
        seasons, season_chance = _seasons(record, predicted, distributions, scenarios=scenarios), scenarios.chance
    loss, index, counted, recorded = _standardised(
        panel, record, predicted, scales.centre, scales.stretch, loss_unit=scales.loss_unit
    )
    amount, blank = hyper.objective.zone_amounts(panel.exposure), jnp.zeros_like(panel.tally.unit_weight)
    lowest, highest = map(scales.index, extent or (found.least, found.most))
    zones = Zones(
        loss=loss,
        inputs=index,
        observed=counted if plan.has_gaps or panel.longer else None,
        recorded=recorded if panel.longer else None,
        seasons=seasons,
        sites=None,
        offset=blank,
        gain=blank,
        target_offset=blank,
        target_gain=blank,
        unit_weight=panel.tally.unit_weight * period_weight.sum(),
        record_weight=record.tally.unit_weight * period_weight.sum(),
        spread=scales.spread,
        payout_unit=scales.payout_unit,
        share=panel.exposure_share,
        # A zone with no exposure still gets the contract that suits it.
        importance=jnp.maximum(panel.exposure_share, plan.least_importance) * panel.known,
        amount=amount / (panel.largest(amount * scales.spread) if hyper.objective.across == "max_amount" else 1.0),
        fitting_weight=panel.fitting_share,
        lowest=lowest,
        highest=highest,
        sheet_cap=None if sheet_cap is None else sheet_cap / scales.loss_unit,
    )
    presence = ratio(1.0, record.present_share)
    return (
        zones,
        Periods(period_weight / period_weight.sum(), presence, record.portfolio_weight, season_chance, None),
        scales,
    )


def with_predictor(zones: Zones, panel: DevicePanel, scales: Scales, tables: Index, recentred: bool) -> Zones:
    """For training the index's predictor too."""
    level = unit_mean(panel, unit_sums(panel, panel.cells.loss)) if recentred else tables.level
    return zones._replace(
        offset=scales.index(level),
        gain=tables.gain / scales.stretch[:, None],
        target_offset=ratio(-level, tables.gain),
        target_gain=ratio(scales.loss_unit, tables.gain),
    )


_NO_LIMIT = 1e6
# Ten of these lie in the worst 1%. A gradient needs no more, and the final price is taken from many more.
_USUAL_SEASONS = 64
_MOST_SEASONS = 1000  # training holds every zone's index in each


@dataclass(frozen=True)
class Setup:
    """All but the hyperparameters are on the devices."""

    config: StaticConfig
    inputs: Inputs
    state: State
    scales: Scales
    blocks: ZoneSplit

    def with_hyper(self, **values: float) -> "Setup":
        return replace(
            self, inputs=self.inputs._replace(hyper=self.inputs.hyper._replace(**jax.tree.map(np.float32, values)))
        )

    def in_own_units(self, history: np.ndarray) -> np.ndarray:
        if self.config.only_squares:
            return history
        loss_unit = self.inputs.hyper.loss_unit
        return history * np.array([loss_unit * self.inputs.hyper.risk_scale, loss_unit, 1], np.float32)


def _hyperparameters(panel: Panel, problem: Problem, steps: int, start: Start) -> Hyperparameters:
    pricing, predictor, pooling = problem.pricing, problem.predictor, problem.contract.pooling
    periods, loss_unit = np.count_nonzero(panel.portfolio_weight), loss_unit_of(panel)
    hyper = Hyperparameters(
        objective=problem.measure.for_tracing(),
        pricing=pricing.for_training(),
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
        zone_count=len(panel.zones),
        seed=None,
    )
    return jax.tree.map(np.float32, hyper)._replace(seed=np.array(problem.seed, np.uint32))


def _plan(panel: Panel, problem: Problem, joint: bool, surrogate: bool, start: Start) -> Plan:
    seasons = 0 if surrogate else problem.pricer.scenario_count(panel)
    terms, tail = problem.pricing.linear_terms, problem.objective.tail
    length = Schedule.first_ramp_length if Schedule.fits_every_sample(problem) else Schedule.pooled_ramp_length
    return Plan(
        seasons=min(seasons, _USUAL_SEASONS if problem.pricer.scenarios == "auto" else _MOST_SEASONS),
        has_gaps=bool((panel.tally.samples < panel.site.shape[1] * np.count_nonzero(panel.period_weight)).any()),
        pooled=problem.contract.pooling != 0,
        pieces=problem.contract.pieces,
        keeps_inputs=joint and not panel.blocks.is_large,
        max_premium=problem.pricing.max_premium or np.inf,
        least_importance=1e-6 / len(panel.zones),
        trigger=float(ndtri(1 - np.clip(2 * tail, 0.05, 0.5))) if start.trigger is None else start.trigger,
        length=0.0 if terms is not None and terms.cost_of_capital == 0 else length,  # a limit then saves nothing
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
    panel: DevicePanel, plan: Plan, zones: Zones, hyper: Hyperparameters
) -> tuple[Float[Array, " terms"], ZoneParameters]:
    """A common ramp that pays twice as often as the tail, and whose mean payout is within the premium limit."""
    cost = _cost_at_unit_slope(panel.record, zones.inputs, zones.payout_unit, trigger=plan.trigger)
    affordable = jnp.minimum(hyper.max_premium, hyper.budget) / jnp.maximum(cost, 1e-9)
    slope, pieces = jnp.clip(affordable, np.exp(ContractBounds.least_log), Schedule.first_slope), plan.pieces
    limit = jnp.where(plan.length > 0, slope * plan.length, hyper.cap * panel.largest(1 / zones.payout_unit))
    common = jnp.array([plan.trigger, *[jnp.log(slope)] * pieces, *[np.log(2 / pieces)] * (pieces - 1), jnp.log(limit)])
    departures = jnp.outer(jnp.minimum(jnp.log(hyper.cap / zones.payout_unit / limit), 0.0), np.eye(len(common))[-1])
    cells, ramp = (zones.loss, zones.inputs, zones.payout_unit, zones.spread), (plan.trigger, slope, hyper.cap)
    return common, ZoneParameters(departures, _first_auxiliary(panel, *cells, ramp=ramp, objective=hyper.objective))


def _first_sheet(panel: DevicePanel, zones: Zones, hyper: Hyperparameters) -> tuple[Float[Array, "3"], ZoneParameters]:
    cells, ramp = (zones.loss, zones.inputs, 1 + 0 * zones.spread, zones.spread), (0.0, 1.0, hyper.cap)
    auxiliary = _first_auxiliary(panel, *cells, ramp=ramp, objective=hyper.objective)
    return jnp.zeros(3), ZoneParameters(jnp.zeros((len(auxiliary), 3)), auxiliary)


def _structure(module: eqx.Module) -> tuple:
    rest = eqx.filter(module, eqx.is_inexact_array, inverse=True)
    leaves, tree = jax.tree.flatten(rest)
    if any(eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise InputError("The predictor holds a random key. Take one from Observation.key in each call instead.")
    leaves = [Constant(x.tobytes(), x.dtype, x.shape) if eqx.is_array(x) else x for x in leaves]
    return tuple(leaves), tree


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
    sheet: Sheet | None = None,
) -> Setup:
    problem.measure.check(panel)
    hyper = _hyperparameters(panel, problem, Schedule.steps(panel, problem, joint, surrogate), start)
    plan, extent = _plan(panel, problem, joint, surrogate, start), None
    if problem.contract.limits_frequency:
        extent = trigger_range(panel, index.predict(panel.weather), problem.contract)
    if joint:
        panel.weather.latest.clear()  # the inputs need the memory
    flat_sums = problem.contract.pooling == 0 and (plan.has_gaps or panel.has_weather is not None) and not joint
    config = StaticConfig(
        minimax=problem.objective.is_minimax,
        surrogate=surrogate,
        limited=problem.contract.limit == "learned" and not surrogate,
        recentred=joint and not sheet and (index.transform.recentred or problem.predictor.has_longer_normal(panel)),
        l1=joint and problem.predictor.l1 != 0,
        uncertainty=problem.pricing.uncertainty_loading > 0,
        flat_sums=flat_sums and not problem.contract.limits_frequency,
        structure=_structure(index.module) if joint else None,
        optimiser=optimiser_for(problem.optimizer, problem.objective.is_minimax),
        convolves_on_cpu=joint and panel.blocks.devices[0].platform == "cpu" and _convolves(index, panel),
        sheet=(float(sheet.scalable.all()), Schedule.sheet_cap_rate * (not sheet.is_cap_pinned)) if sheet else None,
    )

    *by_zone, rest = index.arguments(panel.weather)
    by_zone += [extent, sheet and sheet.cap[panel.site[:, 0]]]
    zones, periods, state, scales = _set_up(panel, *by_zone, rest=rest, plan=plan, config=config, hyper=hyper)
    if joint and not plan.keeps_inputs:  # they are made again now that the set-up's own memory is free
        zones = zones._replace(inputs=index.transform.inputs(by_zone[0]))
    return Setup(config, Inputs(zones, periods, hyper, state.params.shared.predictor), state, scales, panel.blocks)


@program
def _set_up(
    panel: DevicePanel,
    weather: WeatherBlock,
    tables: Index,
    extent: tuple[PerZone, PerZone] | None,
    sheet_cap: PerZone | None,
    *,
    rest: Index,
    plan: Plan,
    config: StaticConfig,
    hyper: Hyperparameters,
) -> tuple[Zones, Common, State, Scales]:
    joint, weights = config.structure is not None, None
    predicted, inputs, series, days = index_cells(
        weather, tables, rest=rest, joint=joint, keeps_inputs=plan.keeps_inputs
    )
    zones, periods, scales = standardise(panel, plan, hyper, predicted, extent, sheet_cap)
    common, own = _first_sheet(panel, zones, hyper) if config.sheet else _first_contracts(panel, plan, zones, hyper)
    if joint:
        sites = Observation(None, weather.number, tables.coordinates, tables.context, ByCell(series), ByCell(days))
        zones = with_predictor(zones, panel, scales, tables, config.recentred)._replace(inputs=inputs, sites=sites)
        periods = periods._replace(days=None if weather.shared_days is None else weather.shared_days[0, 0])
        weights = eqx.filter(rest.module, eqx.is_inexact_array)

    params, zero = Parameters(SharedParameters(weights, common), own), jnp.zeros(())
    for_periods = 0 * (periods.weight if periods.season_chance is None else periods.season_chance)
    prices = DualPrices(zero, Totals(for_periods, for_periods if config.surrogate else zero, zero), zero, zero)
    multipliers = ZoneMultipliers(zones.importance, 0 * zones.share, 0 * zones.share)
    state = State(zero, params, config.optimiser.init(params, hyper), multipliers, prices)
    cells: dict[str, Any] = {
        name: ByCell(getattr(zones, name)) for name in ("loss", "inputs", "observed", "recorded", "seasons")
    }
    return zones._replace(**cells), Common(periods), state.marked(), scales


def in_batches(setup: Setup, batch_zones: int | None) -> Setup:
    """The devices share a batch equally. One that would hold every zone is no batch."""
    devices = len(setup.blocks.devices)
    for_each_device = -(-(batch_zones or 0) // devices)
    if not 0 < for_each_device < setup.blocks.zones / devices:
        return setup
    return replace(setup, config=replace(setup.config, batch_zones=for_each_device, minimax=False))


def for_least_squares(setup: Setup) -> Setup:
    """The same loop with the contracts switched off, so that a step costs only the predictor's own gradient."""
    return replace(setup.with_hyper(**dict(Schedule.least_squares)), config=replace(setup.config, only_squares=True))
