"""Between a panel in its own units and the loop's standardised float32 blocks."""

from typing import Any

import jax
import numpy as np

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from ..._model.frequency import trigger_range
from ..._model.index import Index
from ..._model.index.preprocessing import fitting_weight
from ..._model.scales import LEAST_SPREAD, Scales
from ..._runtime.devices import devices
from ..._settings import Problem
from .state import Periods, Zones

_CELLS_IN_A_BLOCK = 275_000  # on a CPU, so that a block's temporaries stay in the cache
_ACCELERATOR_CELLS = 2**25


def single(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if np.asarray(x).dtype == bool else np.asarray(x, np.float32), tree)


def standardise(
    panel: Panel, problem: Problem, scales: Scales, predicted: np.ndarray, trained: Index | None
) -> tuple[Zones, Periods]:
    """The loop's view of the panel. `trained` is the index whose predictor is to be trained, if any."""
    index, counted = scales.index(predicted), panel.weight > 0
    blank = np.zeros(panel.site.shape)
    inputs, context, level, gain = index, blank[..., None][..., :0], blank, blank
    if trained:
        inputs = trained.all_inputs(panel.features, panel.site, counted)
        context, level, gain = (values[panel.site] for values in (trained.context, trained.level, trained.gain))
    lowest = np.where(panel.known, index.min(axis=(1, 2), where=counted, initial=np.inf), 0.0)
    highest = np.where(panel.known, index.max(axis=(1, 2), where=counted, initial=-np.inf), 0.0)
    if problem.contract.limits_frequency:
        allowed = trigger_range(panel, predicted, problem.contract)
        lowest, highest = ((trigger - scales.centre) / scales.stretch for trigger in allowed)
    amount = panel.exposure if problem.objective.across == "max_amount" else np.ones(len(index))
    zones = Zones(
        loss=panel.loss / scales.money,
        inputs=inputs,
        observed=None if counted[..., panel.period_weight > 0].all() else counted,
        context=context,
        offset=(level - scales.centre[:, None]) / scales.stretch[:, None],
        gain=gain / scales.stretch[:, None],
        target_offset=ratio(-level, gain),
        target_gain=ratio(blank + scales.money, gain),
        unit_weight=panel.unit_weight * panel.period_weight.sum(),
        spread=scales.spread,
        share=panel.exposure_share,
        # A zone with no exposure still gets the contract that suits it.
        importance=np.maximum(panel.exposure_share, 1e-6 / len(index)) * panel.known,
        amount=amount / (np.max(amount * scales.spread) if problem.objective.across == "max_amount" else 1.0),
        fitting_weight=fitting_weight(panel).sum(axis=(1, 2)) if trained else blank[:, 0],
        samples=counted.sum(axis=(1, 2)),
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


def in_blocks(tree: Any, layout: tuple[int, int]) -> Any:
    """Split the zone axis, padding with zeros."""

    def split(values: np.ndarray) -> np.ndarray:
        if padding := layout[0] * layout[1] - len(values):
            values = np.concatenate([values, np.zeros((padding, *values.shape[1:]), values.dtype)])
        return values.reshape(*layout, *values.shape[1:])

    return jax.tree.map(split, tree)


def zones_in_blocks(zones: Zones, layout: tuple[int, int]) -> Zones:
    blocked = in_blocks(zones, layout)
    return blocked._replace(spread=np.maximum(blocked.spread, np.float32(LEAST_SPREAD)))
