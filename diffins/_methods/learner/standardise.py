"""Between a panel in its own units and the loop's standardised float32 blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._common.arrays import PerCell, PerZone, Scalar, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.tallies import Summary, unit_sums
from ..._model.index import Index
from ..._model.index.preprocessing import site_mean
from ..._model.problem import Problem
from ..._model.projection import trigger_range
from ..._model.scales import Scales
from ..._model.scenarios import Distributions, Scenarios, scenarios_for
from ..._runtime.blocks import ZoneArray, ZoneSplit
from ..._runtime.passes import OnDevice, over_zones
from .payouts import unit_moments
from .state import Periods, Zones

# Ten of these lie in the worst 1%. A gradient needs no more, and the final price is taken from many more.
_USUAL_SEASONS = 64
_MOST_SEASONS = 1000  # training holds every zone's index in each


def single(tree: PyTree) -> PyTree:
    """Numbers as float32. Flags and arrays of whole numbers, such as zones' numbers, stay what they are."""

    def converted(leaf: Any) -> Any:
        is_exact = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biu"
        return leaf if is_exact or isinstance(leaf, ZoneArray) else np.asarray(leaf, np.float32)

    return jax.tree.map(converted, tree)


@over_zones
def _standardised(
    block: PanelBlock, predicted: PerCell, centre: PerZone, stretch: PerZone, *, loss_unit: Scalar
) -> OnDevice:
    index = block.masked((predicted - centre[:, None, None]) / stretch[:, None, None])
    return OnDevice(((block.loss / loss_unit).astype(jnp.float32), index.astype(jnp.float32), block.counted))


@over_zones
def _seasons(block: PanelBlock, predicted: PerCell, distributions: Distributions, *, scenarios: Scenarios) -> OnDevice:
    mean, deviation = unit_moments(block.masked(predicted), block.weight)
    simulated = scenarios.simulated(predicted, block.counted, distributions)
    return OnDevice(((simulated - mean) / deviation).astype(jnp.float32))


def standardise(
    panel: Panel, problem: Problem, scales: Scales, predicted: ZoneArray, summary: Summary, surrogate: bool
) -> tuple[Zones, Periods]:
    """The loop's view of the panel, for a fixed index."""
    record, count = panel.record, 0 if surrogate else problem.pricer.scenario_count(panel)
    count = min(count, _USUAL_SEASONS if problem.pricer.scenarios == "auto" else _MOST_SEASONS)
    seasons, season_chance = None, None
    if count:
        distributions, scenarios = scenarios_for(record, predicted, count, for_training=True)
        seasons, season_chance = _seasons(record, predicted, distributions, scenarios=scenarios), scenarios.chance
    loss, index, counted = _standardised(record, predicted, scales.centre, scales.stretch, loss_unit=scales.loss_unit)
    recorded = None
    if record is not panel:
        recorded, counted = (
            counted,
            _standardised(panel, predicted, scales.centre, scales.stretch, loss_unit=scales.loss_unit)[2],
        )
    extent = summary.least, summary.most
    if problem.contract.limits_frequency:
        extent = trigger_range(panel, predicted, problem.contract)
    amount, blank = problem.objective.zone_amounts(panel.exposure), np.zeros(panel.site.shape)
    has_gaps = panel.hosts.anywhere(
        (panel.tally.samples < panel.site.shape[1] * np.count_nonzero(panel.period_weight)).any()
    )
    zones = Zones(
        loss=loss,
        inputs=index,
        observed=counted if has_gaps or recorded else None,
        recorded=recorded,
        seasons=seasons,
        sites=None,
        offset=blank,
        gain=blank,
        target_offset=blank,
        target_gain=blank,
        unit_weight=panel.tally.unit_weight * panel.period_weight.sum(),
        record_weight=record.tally.unit_weight * panel.period_weight.sum(),
        spread=scales.spread,
        payout_unit=scales.payout_unit,
        share=panel.exposure_share,
        # A zone with no exposure still gets the contract that suits it.
        importance=np.maximum(panel.exposure_share, 1e-6 / panel.zone_count) * panel.known,
        amount=amount / (panel.largest(amount * scales.spread) if problem.objective.across == "max_amount" else 1.0),
        fitting_weight=panel.fitting_share,
        lowest=scales.index(extent[0]),
        highest=scales.index(extent[1]),
    )
    presence = ratio(np.ones(len(panel.periods)), record.present_share)
    weight = panel.period_weight / panel.period_weight.sum()
    periods = Periods(weight, presence, record.portfolio_weight, season_chance, panel.days)
    return single(zones), single(periods)


def with_predictor(
    zones: Zones, panel: Panel, scales: Scales, index: Index, inputs: ZoneArray, recentred: bool
) -> Zones:
    """For training the index's predictor too."""
    level = site_mean(panel, unit_sums(panel, panel.loss)) if recentred else index.level
    level, gain = level[panel.site], index.gain[panel.site]
    trained = zones._replace(
        inputs=inputs,
        sites=index.observations(panel.weather),
        offset=scales.index(level),
        gain=gain / scales.stretch[:, None],
        target_offset=ratio(-level, gain),
        target_gain=ratio(scales.loss_unit, gain),
    )
    return single(trained)


def in_blocks(tree: PyTree, blocks: ZoneSplit, zero_padding: bool = True) -> PyTree:
    """The host's arrays, split as those on the devices already are."""
    return jax.tree.map(lambda x: x if isinstance(x, ZoneArray) else blocks.split(x, zero_padding), tree)


def zones_in_blocks(zones: Zones, blocks: ZoneSplit) -> Zones:
    """Padding has no weight. It repeats the last zone wherever a zero could make a gradient NaN."""
    spread, payout_unit, sites = in_blocks((zones.spread, zones.payout_unit, zones.sites), blocks, zero_padding=False)
    return in_blocks(zones._replace(sites=None), blocks)._replace(spread=spread, payout_unit=payout_unit, sites=sites)
