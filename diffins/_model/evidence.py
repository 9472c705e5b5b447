"""Whether predictions of unseen periods follow the losses more closely than chance would."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._common.arrays import Array, PerCell, PerZone, ratio
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._runtime import Summed, ZoneArray, fetch, over_zones, program


class Evidence(NamedTuple):
    strength: float  # the covariance, in standard deviations of those under shuffled periods
    correlation: np.ndarray  # in each zone, with the mean loss of its units
    for_a_unit: np.ndarray  # the share of that which is left with a single unit's loss
    has_losses: np.ndarray  # whether the zone's losses vary


class PriorSkill(NamedTuple):
    """What is known of an index besides the correlation of its least-squares fit on inner folds."""

    correlation: float = 0.0
    periods: float = 0.0  # how many of the panel's that knowledge counts as
    proven: float = 0.0  # the share of the cover that trials have shown to be worth its price
    quote_factor: float = 1.0  # what those trials call for


def evidence(panel: Panel, unseen: ZoneArray | np.ndarray) -> Evidence:
    return fetch(unfetched_evidence(panel, ZoneArray.of(unseen)))


@program
def unfetched_evidence(panel: DevicePanel, unseen: PerCell) -> Evidence:
    """Periods are shuffled for all zones at once, so zones that share their weather count once."""
    pairs, *by_zone = _covariances(panel, unseen)
    is_seen, count = panel.cells.by_group(panel.portfolio_weight[None])[0] > 0, panel.tally.independent_periods
    centring = jnp.diag(1.0 * is_seen) - jnp.outer(is_seen, is_seen) / jnp.maximum(count, 1)
    pairs = centring @ pairs @ centring
    pairs = ratio(pairs, jnp.abs(pairs).max())  # or amounts of money would overflow as squares
    by_chance = jnp.sqrt(jnp.sum(pairs**2) / jnp.maximum(count - 1, 1))
    return Evidence(ratio(jnp.trace(pairs), by_chance), *by_zone)


@over_zones
def _covariances(block: PanelBlock, unseen: PerCell) -> tuple[Summed, PerZone, PerZone, Bool[Array, " zones"]]:
    def anomalies(values: PerCell) -> Float[Array, "zones periods"]:
        """Departures from the zone's mean by group of periods, weighted so that their squares sum to a variance."""
        departure = jnp.sum(block.weight * block.masked(values - block.mean(values)[:, None, None]), axis=1)
        chance = block.by_group(block.weight.sum(axis=1))
        return ratio(block.by_group(departure), jnp.sqrt(chance)) * (block.deviation(values) > 0)[:, None]

    predicted, loss = anomalies(unseen), anomalies(block.loss)
    most = jnp.sqrt(jnp.vecdot(predicted, predicted)) * jnp.sqrt(jnp.vecdot(loss, loss))
    correlation, for_a_unit = ratio(jnp.vecdot(predicted, loss), most), jnp.ones_like(most)
    if unseen.shape[1] > 1:
        # A zone's mean counts the very farms that an index may be measured on, so each is paired with its own index.
        x, y = _from_usual(block, unseen), _from_usual(block, block.loss)
        covariance = block.mean(x * y)
        correlation = ratio(covariance, most).clip(-1, 1)
        for_a_unit = ratio(ratio(covariance, block.deviation(x) * block.deviation(y)), correlation)
    return Summed(predicted.T @ loss), correlation, for_a_unit, loss.any(axis=1)


def _from_usual(block: PanelBlock, values: PerCell) -> PerCell:
    """Departures from each unit's own mean, or from its zone's for a plot that was seen once."""
    own = jnp.vecdot(ratio(block.weight, block.weight.sum(axis=-1, keepdims=True)), block.masked(values))
    has_history = jnp.sum(block.weight > 0, axis=-1) > 1
    return values - jnp.where(has_history, own, block.mean(values)[:, None])[..., None]
