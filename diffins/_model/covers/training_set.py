"""The rows of a panel that covers are learned on, and the regression that judges them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, ratio
from ..._data.device_panel import DevicePanel
from ..._data.panel import Panel
from ..._data.parts import in_one_block, shuffled_rank
from ..._data.tallies import unit_sums
from ..._data.weather import WeatherBlock
from ..._runtime.blocks import padded_size
from ..index.preprocessing import gain_of, unit_mean
from .perils import PerilKinds


@dataclass(frozen=True)
class TrainingSet:
    """Its size is bounded, and every host has the whole of it."""

    panel: Panel

    # Neighbours share their weather, so more cells than about this add time and hardly any evidence.
    cells: ClassVar[int] = 12_000

    @classmethod
    def of(cls, panel: Panel) -> "TrainingSet":
        """As many zones in every fold, so that all share a compilation."""
        rank = shuffled_rank(panel, 0) + len(panel.zones) * ~panel.known
        zones = max(cls.cells // (panel.site.shape[1] * len(panel.periods)), 1)
        zones = padded_size(zones) if zones > 8 else zones  # padding would cost as much as these
        return cls(in_one_block(panel, np.sort(np.argsort(rank)[:zones])))

    @cached_property
    def days(self) -> np.ndarray:
        """Each step's mean length. The search and the gradients need no more."""
        assert self.panel.days is not None
        return self.panel.days[: self.panel.period_count].mean(axis=0)


def weight_and_target(panel: DevicePanel) -> tuple[Float[Array, "rows periods"], Float[Array, "rows periods"]]:
    """With a row for each unit. The weights sum to 1, and the target is the standardised loss."""
    cells = panel.cells
    departure = cells.loss - unit_mean(panel, unit_sums(panel, cells.loss))[..., None]
    spread = jnp.sqrt(unit_mean(panel, unit_sums(panel, departure**2)))
    target = ratio(departure, gain_of(panel, spread * (spread > 1e-5 * panel.losses.most[:, None]))[..., None])
    return cells.fitting_weight.reshape(-1, target.shape[-1]), target.reshape(-1, target.shape[-1])


def centred(values: Float[Array, "*batch rows periods"], weight: Float[Array, "*#batch rows periods"]) -> Array:
    return values - ratio(jnp.sum(values * weight, axis=-1, keepdims=True), weight.sum(axis=-1, keepdims=True))


def per_day(weather: WeatherBlock, kind: PerilKinds) -> Float[Array, "zones units periods steps"]:
    """(zones, units, periods, steps): one peril's signed variable, as a daily rate where it is a total."""
    values, days = weather.variable(kind.variable).astype(jnp.float32), weather.days.astype(jnp.float32)
    values = jnp.where(days == 0, jnp.roll(values, 1, axis=-1), values)  # a missing leap day looks like the day before
    if weather.own:  # what lies past a season's end mirrors its last days, as a window that is cut short would see
        length, steps = weather.bounds[..., 1:] + 1, jnp.arange(values.shape[-1])
        values = jnp.take_along_axis(values, jnp.minimum(steps % (2 * length), (-1 - steps) % (2 * length)), axis=-1)
    return kind.sign.astype(jnp.float32) * values / jnp.where(kind.is_total, jnp.maximum(days, 1), 1)
