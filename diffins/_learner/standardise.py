"""Between a panel in its own units and the loop's standardised float32 blocks."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._contracts import Contracts
from .._devices import devices
from .._frequency import trigger_range
from .._panel import Panel, ratio
from .._predictors import Index
from .._predictors.preprocessing import fitting_weight
from .._settings import Problem
from .state import Periods, Zones

_CELLS_IN_A_BLOCK = 275_000  # on a CPU, so that a block's temporaries stay in the cache
_ACCELERATOR_CELLS = 2**25
_LEAST_SPREAD = 0.02


@dataclass(frozen=True)
class Units:
    """`index = (predicted loss − centre) / stretch`, and `loss = money · standardised loss`."""

    money: float
    spread: np.ndarray
    centre: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, panel: Panel, predicted: np.ndarray, pooled: bool) -> "Units":
        deviation = panel.zone_deviation(panel.loss)
        money = float(deviation[panel.known].mean()) or 1.0
        spread = np.maximum(deviation / money, _LEAST_SPREAD)
        stretch = panel.zone_deviation(predicted)
        if pooled:  # one yardstick, so that under a common contract a zone whose index moves less is paid less
            stretch = spread * np.sqrt(np.mean((stretch / spread)[panel.known] ** 2))
        return cls(money, spread, panel.zone_mean(predicted), np.where(stretch > 0, stretch, money))

    def index(self, predicted: np.ndarray) -> np.ndarray:
        return (predicted - self.centre[:, None, None]) / self.stretch[:, None, None]

    def contracts(self, shape: np.ndarray, base: np.ndarray, cap: float) -> Contracts:
        pieces = shape.shape[1] // 2
        shape, stretch = shape.astype(np.float64), self.stretch[:, None]
        slopes = np.exp(shape[:, 1 : 1 + pieces]) * self.money * self.spread[:, None] / stretch
        starts = np.cumsum(np.hstack([shape[:, :1], np.exp(shape[:, 1 + pieces :])]), axis=1)
        starts = self.centre[:, None] + stretch * starts
        return Contracts(
            slopes[:, 0],
            self.money * self.spread * base - slopes[:, 0] * starts[:, 0],
            cap,
            starts[:, 1:],
            slopes[:, 1:],
        )


def single(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if np.asarray(x).dtype == bool else np.asarray(x, np.float32), tree)


def standardise(
    panel: Panel, problem: Problem, units: Units, predicted: np.ndarray, trained: Index | None
) -> tuple[Zones, Periods]:
    """The loop's view of the panel. `trained` is the index whose predictor is to be trained, if any."""
    index, counted = units.index(predicted), panel.weight > 0
    blank = np.zeros(panel.site.shape)
    inputs, context, level, gain = index, blank[..., None][..., :0], blank, blank
    if trained:
        inputs = trained.all_inputs(panel.features, panel.site, counted)
        context, level, gain = (values[panel.site] for values in (trained.context, trained.level, trained.gain))
    lowest = np.where(panel.known, index.min(axis=(1, 2), where=counted, initial=np.inf), 0.0)
    highest = np.where(panel.known, index.max(axis=(1, 2), where=counted, initial=-np.inf), 0.0)
    if problem.contract._limits_frequency:
        allowed = trigger_range(panel, predicted, problem.contract)
        lowest, highest = ((trigger - units.centre) / units.stretch for trigger in allowed)
    amount = panel.exposure if problem.objective.across == "max_amount" else np.ones(len(index))
    zones = Zones(
        loss=panel.loss / units.money,
        inputs=inputs,
        observed=None if counted[..., panel.period_weight > 0].all() else counted,
        context=context,
        offset=(level - units.centre[:, None]) / units.stretch[:, None],
        gain=gain / units.stretch[:, None],
        target_offset=ratio(-level, gain),
        target_gain=ratio(blank + units.money, gain),
        unit_weight=panel.unit_weight * panel.period_weight.sum(),
        spread=units.spread,
        share=panel.exposure_share,
        # A zone with no exposure still gets the contract that suits it.
        importance=np.maximum(panel.exposure_share, 1e-6 / len(index)) * panel.known,
        amount=amount / (np.max(amount * units.spread) if problem.objective.across == "max_amount" else 1.0),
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
    return blocked._replace(spread=np.maximum(blocked.spread, np.float32(_LEAST_SPREAD)))
