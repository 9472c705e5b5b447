"""Inside a program: from a panel in its own units to the loop's standardised arrays."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._common.arrays import PerCell, PerZone, Scalar, ratio
from .._data.block import PanelBlock
from .._data.device_panel import DevicePanel
from .._data.tallies import summary, unit_sums
from .._data.weather import WeatherBlock
from .._model.index import Index
from .._model.index.preprocessing import unit_mean
from .._model.scales import Scales
from .._model.scenarios import Distributions, Scenarios, simulation
from .._runtime.marks import ByCell
from .._runtime.programs import over_zones
from .payouts import unit_moments
from .state import Hyperparameters, Periods, Zones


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
