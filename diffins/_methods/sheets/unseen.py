"""What each cover pays in periods that its strike was not trained on, and the choices that rest on that."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..._common.arrays import Array, ratio
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._data.tallies import scaled
from ..._model.problem import Problem
from ..._model.score import score
from ..._model.sheet.sheet import Sheet
from ..._runtime.arrays import ZoneArray
from ..._runtime.marks import ByCell
from ..._runtime.programs import exactly_over_zones


@dataclass(frozen=True)
class Unseen:
    panel: Panel
    problem: Problem
    cells: ZoneArray  # (zones, units, periods, slots + 1): each cover's payout, and then the cap

    # Of the uninsured risk, over the root of the number of periods. The windows were chosen on these same periods, so a
    # cover that is noise still seems to gain a little.
    least_gain: ClassVar[float] = 0.01
    # Likewise for a change to terms that are already sold, which farmers have to be told of.
    least_gain_of_a_change: ClassVar[float] = 0.04

    @classmethod
    def of(cls, panel: Panel, problem: Problem, inner: list[tuple[Fold, Sheet]]) -> "Unseen":
        cells = None
        for fold, sheet in inner:
            own = _with_cap(sheet.features(panel.weather), sheet.cap[panel.site])
            cells = own if cells is None else _spliced(cells, own, periods=fold.test)
        assert cells is not None
        return cls(panel, problem, cells)

    def payouts(self, covers: np.ndarray) -> ZoneArray:
        """Of the flagged covers."""
        return _capped_sum(self.cells, weights=np.pad(1.0 * covers, (0, self.cells.shape[-1] - 1 - len(covers))))

    def useful(self, required: np.ndarray) -> np.ndarray:
        """Flags for the covers. The least useful is dropped, one at a time, while the rest do as well without it."""
        kept, least = np.ones(len(required), bool), self._noticeable(self.least_gain)
        while (open_ := np.flatnonzero(kept & ~required)).size:
            whole = self._fall(self.payouts(kept))
            gains = [whole - self._fall(self.payouts(kept & (np.arange(len(kept)) != number))) for number in open_]
            # Whether a last cover is worth selling is the selling rule's to say.
            if min(gains) > least or kept.sum() == 1:
                break
            kept[open_[np.argmin(gains)]] = False
        return kept

    def worth_changing(self, old: Sheet, is_new: np.ndarray) -> np.ndarray:
        """Flags for the covers, and last for the cap. A change must gain at equal cost: in all periods, and also when
        it is made only in the new ones."""
        before = Unseen.of(self.panel, self.problem, [(Fold(is_new, is_new), old)])
        covers, size = np.ones(len(old.kept), bool), self.cells.shape[-1]
        open_, changed = [*range(len(old.kept)), size - 1], np.zeros(size, bool)

        def paid(changes: np.ndarray, periods: np.ndarray) -> ZoneArray:
            cells = _spliced(before.cells, self.cells, periods=periods, columns=changes)
            return replace(self, cells=cells).payouts(covers)

        def gain(changes: np.ndarray) -> float:
            overall, in_new = (
                self._lead(paid(changed | changes, periods), paid(changed, periods))
                for periods in (np.ones_like(is_new), is_new)
            )
            # A gain by chance grows with the root of the number of periods that it is made in.
            return min(overall, in_new * np.sqrt(np.count_nonzero(self.panel.portfolio_weight) / is_new.sum()))

        while open_ and is_new.any():
            gains = [gain(np.arange(size) == number) for number in open_]
            if max(gains) <= self._noticeable(self.least_gain_of_a_change):
                break
            changed[open_.pop(int(np.argmax(gains)))] = True
        return np.append(changed[: len(old.kept)], changed[-1])

    def _noticeable(self, gain: float) -> float:
        return gain / np.sqrt(self.panel.independent_periods)

    def _fall(self, payouts: ZoneArray) -> float:
        return score(self.panel, payouts, self.problem).risk_reduction

    def _lead(self, one: ZoneArray, other: ZoneArray) -> float:
        """Of the first over the second, when the dearer is cut to the cost of the cheaper."""
        scores = [score(self.panel, each, self.problem) for each in (one, other)]
        costs = np.array([self.panel.weighted(each.price.premium) for each in scores])
        falls = [
            own.risk_reduction if units >= 1 or not costs.min() else self._fall(scaled(payouts, units=units))
            for own, payouts, units in zip(scores, (one, other), ratio(costs.min(), costs), strict=True)
        ]
        return falls[0] - falls[1]


@exactly_over_zones
def _with_cap(payouts: Array, cap: Array) -> ByCell:
    return ByCell(jnp.concatenate([payouts, cap[..., None, None] + 0 * payouts[..., :1]], axis=-1))


@exactly_over_zones
def _spliced(values: Array, others: Array, *, periods: Array, columns: Array | bool = True) -> ByCell:
    return ByCell(jnp.where(periods[:, None] & columns, others, values))


@exactly_over_zones
def _capped_sum(cells: Array, *, weights: Array) -> ByCell:
    return ByCell(jnp.minimum(cells[..., :-1] @ weights, cells[..., -1]))
