"""Between a panel in its own units and the loop's standardised float32 blocks."""

from typing import Any

import jax
import numpy as np

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from ..._model.frequency import trigger_range
from ..._model.index import Index
from ..._model.index.preprocessing import fitting_weight
from ..._model.problem import Problem
from ..._model.scales import Scales
from ..._runtime.devices import devices
from .state import Periods, Zones

_CELLS_IN_A_BLOCK = 275_000  # on a CPU, so that a block's temporaries stay in the cache
_ACCELERATOR_CELLS = 2**25


def single(tree: Any) -> Any:
    """Numbers as float32. Flags and arrays of whole numbers, such as zones' numbers, stay what they are."""

    def converted(leaf: Any) -> Any:
        is_exact = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "bi"
        return leaf if is_exact else np.asarray(leaf, np.float32)

    return jax.tree.map(converted, tree)


def standardise(
    panel: Panel, problem: Problem, scales: Scales, predicted: np.ndarray, trained: Index | None
) -> tuple[Zones, Periods]:
    """The loop's view of the panel. `trained` is the index whose predictor is to be trained, if any."""
    index, counted = scales.index(predicted), panel.weight > 0
    blank = np.zeros(panel.site.shape)
    inputs, sites, level, gain = index, None, blank, blank
    if trained:
        inputs = trained.transform.of_panel(panel.weather, counted)
        sites = trained.observations(None, panel.weather)
        level, gain = trained.level[panel.site], trained.gain[panel.site]
    lowest = np.where(panel.known, index.min(axis=(1, 2), where=counted, initial=np.inf), 0.0)
    highest = np.where(panel.known, index.max(axis=(1, 2), where=counted, initial=-np.inf), 0.0)
    if problem.contract.limits_frequency:
        allowed = trigger_range(panel, predicted, problem.contract)
        lowest, highest = ((trigger - scales.centre) / scales.stretch for trigger in allowed)
    amount = problem.objective.zone_amounts(panel.exposure)
    zones = Zones(
        loss=panel.loss / scales.money,
        inputs=inputs,
        observed=None if counted[..., panel.period_weight > 0].all() else counted,
        sites=sites,
        offset=(level - scales.centre[:, None]) / scales.stretch[:, None],
        gain=gain / scales.stretch[:, None],
        target_offset=ratio(-level, gain),
        target_gain=ratio(blank + scales.money, gain),
        unit_weight=panel.unit_weight * panel.period_weight.sum(),
        spread=scales.spread,
        cover=scales.cover,
        share=panel.exposure_share,
        # A zone with no exposure still gets the contract that suits it.
        importance=np.maximum(panel.exposure_share, 1e-6 / len(index)) * panel.known,
        amount=amount / (np.max(amount * scales.spread) if problem.objective.across == "max_amount" else 1.0),
        fitting_weight=fitting_weight(panel).sum(axis=(1, 2)) if trained else blank[:, 0],
        samples=1.0 * counted.sum(axis=(1, 2)),
        lowest=lowest,
        highest=highest,
    )
    presence = ratio(np.ones(len(panel.periods)), panel.present_share)
    periods = Periods(panel.period_weight / panel.period_weight.sum(), presence, panel.portfolio_weight)
    return single(zones), single(periods)


def block_layout(zones: Zones, problem: Problem) -> tuple[int, int]:
    """How many blocks, of how many zones each. Every device gets as many blocks."""
    size, used = problem.compute.block_zones, devices(problem.compute)
    if size == "auto":
        cells = _CELLS_IN_A_BLOCK if used[0].platform == "cpu" else _ACCELERATOR_CELLS
        size = max(cells // (zones.loss[0].size + zones.inputs[0].size // 10), 1)
    blocks = -(-len(zones.loss) // (size * len(used))) * len(used)
    return blocks, -(-len(zones.loss) // blocks)


def in_blocks(tree: Any, layout: tuple[int, int], fill: Any = "constant") -> Any:
    """Split the zone axis. `fill` is how `np.pad` makes up the last block: by default, with zeros."""

    def split(values: np.ndarray) -> np.ndarray:
        if padding := layout[0] * layout[1] - len(values):
            values = np.pad(values, [(0, padding)] + [(0, 0)] * (values.ndim - 1), fill)
        return values.reshape(*layout, *values.shape[1:])

    return jax.tree.map(split, tree)


def zones_in_blocks(zones: Zones, layout: tuple[int, int]) -> Zones:
    """Padding has no weight. It repeats the last zone wherever a zero could make a gradient NaN."""
    spread, cover, sites = in_blocks((zones.spread, zones.cover, zones.sites), layout, "edge")
    return in_blocks(zones._replace(sites=None), layout)._replace(spread=spread, cover=cover, sites=sites)
