"""The first stage of a fit: from a panel and an index to the loop's standardised inputs and its first state."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from .._common.arrays import PerCell, PerZone, Scalar, namespace, ratio
from .._data.device_panel import DevicePanel, PanelBlock, exposed, summary, unit_sums
from .._data.raw_panel import AnyPanel
from .._data.weather import WeatherBlock
from .._model import Index, Observation, Scales
from .._model.book import Book
from .._model.contracts import loss_unit_of
from .._model.index.preprocessing import unit_mean
from .._model.scenarios import Distributions, Scenarios, simulation
from .._runtime import ByCell, Common, ZoneSplit, over_zones, program
from .forms import FirstRamp, Form
from .lagrangian import unit_moments
from .solver import Plan, Schedule, Solver
from .state import Hyperparameters, Inputs, Periods, State, StaticConfig, Zones, structure_of

_NO_LIMIT = 1e6
_CELLS = ("loss", "inputs", "observed", "recorded", "seasons")  # of `Zones`

Extent: TypeAlias = tuple[PerZone, PerZone] | None  # the lowest and the highest trigger, as predicted losses


@over_zones
def index_cells(weather: WeatherBlock, tables: Index, *, rest: Index, joint: bool, keeps_inputs: bool) -> ByCell:
    """The predictions, and for `joint` training the inputs and what else differs by cell in an `Observation`."""
    index = eqx.combine(tables, rest)
    inputs = index.transform(weather)
    series = weather.series[..., : index.measured, :] if joint and index.measured else None
    days = weather.days if series is not None and weather.own else None
    by_cell = {"series": series, "days": days} | (index.neighbours_in(weather) if joint else {})
    return ByCell((index.of_inputs(inputs, weather), inputs if keeps_inputs else None, by_cell))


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


@over_zones
def _above_normal(index: PerCell) -> ByCell:
    return ByCell(jnp.maximum(index, 0.0))


def standardise(
    panel: DevicePanel, form: Form, plan: Plan, max_premium: Scalar, hyper: Hyperparameters, predicted: PerCell
) -> tuple[Zones, Periods, Scales]:
    """The loop's view of the panel, for a fixed index."""
    record, period_weight = panel.record, panel.cells.period_weight
    found = summary(record, predicted)
    scales = Scales.of(panel, found, plan.pooled, max_premium)
    if form.index_is_money:
        scales = replace(scales, centre=0 * found.mean, stretch=scales.loss_unit + 0 * found.mean)
    seasons, season_chance = None, None
    if plan.seasons:
        distributions, scenarios = simulation(record, predicted, count=plan.seasons, for_training=True)
        seasons, season_chance = _seasons(record, predicted, distributions, scenarios=scenarios), scenarios.chance
    loss, index, counted, recorded = _standardised(
        panel, record, predicted, scales.centre, scales.stretch, loss_unit=scales.loss_unit
    )
    amount = hyper.objective.zone_amounts(panel.exposure)
    zones = Zones(
        loss=loss,
        inputs=index,
        observed=counted if plan.has_gaps or panel.longer else None,
        recorded=recorded if panel.longer else None,
        seasons=seasons,
        unit_weight=panel.tally.unit_weight * period_weight.sum(),
        record_weight=record.tally.unit_weight * period_weight.sum(),
        spread=scales.spread,
        payout_unit=scales.payout_unit,
        share=panel.exposure_share,
        # A zone with no exposure still gets the contract that suits it.
        importance=jnp.maximum(panel.exposure_share, 1e-6 / hyper.zone_count) * panel.known,
        amount=amount / (panel.largest(amount * scales.spread) if hyper.objective.across == "max_amount" else 1.0),
        fitting_weight=panel.fitting_share,
        lowest=scales.index(found.least),
        highest=scales.index(found.most),
    )
    presence = ratio(1.0, record.present_share)
    periods = Periods(period_weight / period_weight.sum(), presence, record.portfolio_weight, season_chance, None)
    if hyper.pricing.book and panel.book is not None:
        # how it goes with the index must stand in for how it will go with the payouts
        by_period = presence * exposed(record, _above_normal(index))
        periods = periods._replace(book=Book.of(panel.book / scales.loss_unit, by_period, record.portfolio_weight))
    return zones, periods, scales


def with_predictor(zones: Zones, panel: DevicePanel, scales: Scales, tables: Index, recentred: bool) -> Zones:
    """Add what the zones need for training the index's predictor too."""
    level = unit_mean(panel, unit_sums(panel, panel.cells.loss)) if recentred else tables.level
    return zones._replace(
        offset=scales.index(level),
        gain=tables.gain / scales.stretch[:, None],
        target_offset=ratio(-level, tables.gain),
        target_gain=ratio(scales.loss_unit, tables.gain),
    )


@dataclass(frozen=True)
class Setup:
    """All but the hyperparameters are on the devices."""

    config: StaticConfig
    inputs: Inputs
    state: State
    scales: Scales
    blocks: ZoneSplit
    solver: Solver

    def with_hyper(self, **values: float) -> "Setup":
        hyper = self.inputs.hyper._replace(**jax.tree.map(_single, values))
        return replace(self, inputs=self.inputs._replace(hyper=hyper))

    def in_own_units(self, history: np.ndarray) -> np.ndarray:
        if self.config.only_squares:
            return history
        loss_unit = self.inputs.hyper.loss_unit
        return history * namespace(history).array([loss_unit * self.inputs.hyper.risk_scale, loss_unit, 1], np.float32)


def _single(value: Any) -> Scalar:
    return namespace(value).float32(value)


def _hyperparameters(panel: AnyPanel, solver: Solver) -> Hyperparameters:
    numbers, limits, loss_unit = solver.numbers, solver.limits, loss_unit_of(panel)
    xp, periods = namespace(loss_unit), (panel.portfolio_weight > 0).sum()
    frequency = limits.frequency if solver.config.form.index_is_money else None  # a ramp's trigger is bounded instead
    # The cost of measuring is a constant, so it only takes up room.
    measuring = ratio(limits.pricing.gross(limits.pricing.measurement_cost), panel.tally.total_exposure)
    hyper = Hyperparameters(
        objective=limits.objective,
        pricing=limits.pricing.for_training(),
        loss_unit=loss_unit,
        risk_scale=limits.objective.scale(panel, loss_unit),
        steps=solver.steps,
        learning_rate=numbers.learning_rate,
        predictor_rate=Schedule.predictor_rate,
        first_smoothing=solver.start.smoothing,
        last_smoothing=solver.last_smoothing,
        cap=numbers.cap / loss_unit,
        max_premium=xp.clip((limits.max_premium - measuring) / loss_unit, 0, _NO_LIMIT),
        budget=xp.clip((limits.budget / panel.tally.total_exposure - measuring) / loss_unit, 0, _NO_LIMIT),
        uncertainty=limits.pricing.uncertainty_loading / xp.sqrt((panel.record.portfolio_weight > 0).sum()),
        pooling=xp.where(numbers.pooling < 0, Schedule.prior_periods / periods, numbers.pooling),
        squares_weight=Schedule.squares_weight * numbers.anchor,
        l1=numbers.l1,
        weight_decay=solver.predictor.weight_decay * numbers.anchor * (1 + (Schedule.anchor_periods / periods) ** 3),
        franchise=None if limits.franchise is None else limits.franchise / loss_unit,
        frequency=frequency and np.array([frequency.min_frequency, frequency.max_frequency]),
        zone_count=panel.loss.shape[0],
        seed=None,
    )
    return jax.tree.map(_single, hyper)._replace(seed=numbers.seed)


def _first_ramp(solver: Solver) -> FirstRamp:
    terms, tail, most = solver.limits.pricing.linear_terms, solver.limits.objective.tail, solver.limits.max_premium
    xp, given = namespace(most), solver.start.trigger
    quantile: Any = ndtri if xp is np else jax.scipy.special.ndtri
    trigger = quantile(1 - xp.clip(2 * tail, 0.05, 0.5)) if given is None else given
    has_use_for_a_limit = terms is None or terms.cost_of_capital != 0
    length = solver.ramp_length * has_use_for_a_limit
    return FirstRamp(trigger, Schedule.first_slope, length, xp.where(most > 0, most, np.inf))


@over_zones
def _first_auxiliary(
    block: PanelBlock, zones: Zones, slopes: PerZone, *, trigger: Scalar, hyper: Hyperparameters
) -> PerZone:
    payouts = jnp.clip((zones.inputs - trigger) * slopes[:, None, None], 0.0, hyper.cap)
    return hyper.objective.first_auxiliary(*block.samples(zones.loss - payouts), zones.spread)


def start(
    panel: AnyPanel, index: Index, solver: Solver, extent: Extent = None, sheet_cap: PerZone | None = None
) -> Setup:
    """Standardise the panel, simulate its seasons, and give every zone a first contract with a trigger in `extent`."""
    config, plan, hyper = solver.config, solver.plan, _hyperparameters(panel, solver)
    if solver.is_joint:
        recentred = index.transform.recentred or solver.predictor.has_longer_normal(panel)
        recentred = recentred and not config.form.index_is_money
        config = replace(config, structure=structure_of(index.module), recentred=recentred)
    weather, tables, rest = index.arguments(panel.weather)
    common = {"rest": rest, "plan": plan, "first": _first_ramp(solver), "config": config, "hyper": hyper}
    zones, periods, state, scales = _set_up(panel, weather, tables, extent, sheet_cap, **common)
    if solver.is_joint and not plan.keeps_inputs:  # they are made again now that the set-up's own memory is free
        zones = zones._replace(inputs=index.transform.inputs(weather))
    inputs = Inputs(zones, periods, hyper, state.params.shared.predictor)
    return Setup(config, inputs, state, scales, panel.blocks, solver)


@program
def _set_up(
    panel: DevicePanel,
    weather: WeatherBlock,
    tables: Index,
    extent: Extent,
    sheet_cap: PerZone | None,
    *,
    rest: Index,
    plan: Plan,
    first: FirstRamp,
    config: StaticConfig,
    hyper: Hyperparameters,
) -> tuple[Zones, Common, State, Scales]:
    joint, weights = config.structure is not None, None
    predicted, inputs, by_cell = index_cells(weather, tables, rest=rest, joint=joint, keeps_inputs=plan.keeps_inputs)
    zones, periods, scales = standardise(panel, config.form, plan, first.max_premium, hyper, predicted)
    if extent:
        zones = zones._replace(lowest=scales.index(extent[0]), highest=scales.index(extent[1]))
    if sheet_cap is not None:
        zones = zones._replace(sheet_cap=sheet_cap / scales.loss_unit)
    common, departures, trigger, slopes = config.form.first(panel, first, zones, hyper)
    needed = zones._replace(observed=None, recorded=None, seasons=None)
    auxiliary = _first_auxiliary(panel, needed, slopes, trigger=trigger, hyper=hyper)
    if joint:
        marked: dict[str, Any] = {name: ByCell(values) for name, values in by_cell.items()}
        sites = Observation(None, weather.number, tables.coordinates, tables.context, **marked)
        zones = with_predictor(zones, panel, scales, tables, config.recentred)._replace(inputs=inputs, sites=sites)
        periods = periods._replace(days=None if weather.shared_days is None else weather.shared_days[0, 0])
        weights = eqx.filter(rest.module, eqx.is_inexact_array)

    state = State.first(config, Inputs(zones, periods, hyper, weights), common, departures, auxiliary)
    cells: dict[str, Any] = {name: ByCell(getattr(zones, name)) for name in _CELLS}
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
