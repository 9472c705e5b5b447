"""The rows of a panel that covers are learned on, and the regression that judges them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.parts import first_zones, shuffled_rank, taken
from ..._data.weather import WeatherBlock
from ..._runtime.passes import OnDevice, over_zones
from ..._settings import PredictorSettings
from ..index.preprocessing import standardised
from .perils import Kinds, Peril


@dataclass(frozen=True)
class TrainingSet:
    """Its size is bounded, and every host has the whole of it."""

    panel: Panel
    weight: np.ndarray  # (rows, periods), summing to 1
    target: np.ndarray  # the standardised loss

    # Neighbours share their weather, so more cells than this add time and hardly any evidence.
    cells: ClassVar[int] = 12_000

    @classmethod
    def of(cls, panel: Panel) -> "TrainingSet":
        """As many zones in every fold, so that all share a compilation."""
        rank, periods = shuffled_rank(panel, 0) + panel.zone_count * ~panel.known, len(panel.periods)
        sizes = np.full(len(rank), panel.site.shape[1] * periods)
        panel = taken(panel, first_zones(panel, rank, sizes, cls.cells))
        index = standardised(panel, PredictorSettings())
        target = ratio(panel.loss.host - index.level[panel.site, None], index.gain[panel.site, None])
        weight = panel.weight * panel.fitting_share[:, None, None]
        return cls(panel, weight.reshape(-1, periods), target.reshape(-1, periods))

    @cached_property
    def days(self) -> np.ndarray:
        """Each step's mean length. The search and the gradients need no more."""
        assert self.panel.days is not None
        return self.panel.days.mean(axis=0)

    def harm(self, peril: Peril) -> np.ndarray:
        """Signed so that more is worse. For a threshold on a whole window, it is less the row's normal."""
        values = _harm(self.panel, self.panel.weather, kind=jax.tree.map(lambda x: x[0], Kinds.of([peril]))).host
        return values.reshape(*self.weight.shape, -1)


def per_day(weather: WeatherBlock, kind: Kinds) -> Float[Array, "zones units periods steps"]:
    """(zones, units, periods, steps): one peril's signed variable, as a daily rate where it is a total."""
    values, days = weather.variable(kind.variable).astype(jnp.float32), weather.days.astype(jnp.float32)
    values = jnp.where(days == 0, jnp.roll(values, 1, axis=-1), values)  # a missing leap day looks like the day before
    return kind.sign.astype(jnp.float32) * values / jnp.where(kind.is_total, jnp.maximum(days, 1), 1)


@over_zones
def _harm(block: PanelBlock, weather: WeatherBlock, *, kind: Kinds) -> OnDevice:
    values = per_day(weather, kind)
    chance = ratio(block.weight, block.weight.sum(axis=-1, keepdims=True)).astype(jnp.float32)
    return OnDevice(values - kind.over_window * (chance[..., None, :] @ values))
