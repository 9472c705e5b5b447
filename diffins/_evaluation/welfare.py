"""What the cover is worth to a farmer who maximises expected utility."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, share_of
from .._common.smoothing import bisect
from .._data.block import PanelBlock
from .._data.device_panel import DevicePanel
from .._data.panel import Panel
from .._model.objectives import AbstractObjective
from .._model.objectives.utility import Utility
from .._model.pricing import Price
from .._model.score import risks
from .._runtime.arrays import ZoneArray, fetch
from .._runtime.marks import ByCell, Common
from .._runtime.programs import exact_program, exactly_over_zones

_KEYS = (
    "certainty_equivalent_gain",
    "utility_verdict",
    "break_even_subsidy",
    "utility_relative_benefit",
    "utility_relative_benefit_at_fair_price",
)
_HALVINGS = 40


def welfare(
    panel: Panel, payouts: ZoneArray, price: Price, objective: AbstractObjective
) -> tuple[dict[str, Any], dict[str, Any]]:
    """For each zone, and in total. All are empty where CRRA wealth runs out, as utility is then undefined."""
    wealth, premium = objective.crra_wealth, price.premium
    if wealth is not None and panel.largest(panel.losses.most + premium) >= wealth:
        return {_KEYS[0]: np.full(len(premium), np.nan)}, dict.fromkeys(_KEYS)
    utility = Utility(utility=objective.utility, risk_aversion=objective.risk_aversion, wealth=objective.wealth)
    by_zone, gains, subsidy = fetch(_gains(panel, payouts, premium, price.expected, utility=utility))
    total, at_fair_price, possible, possible_at_fair_price = gains.tolist()
    verdict = "better off" if total > 0 else "worse off" if total < 0 else "unchanged"
    relative = share_of(total, possible), share_of(at_fair_price, possible_at_fair_price)
    return {_KEYS[0]: by_zone}, dict(zip(_KEYS, (total, verdict, float(subsidy), *relative), strict=True))


@exact_program
def _gains(panel: DevicePanel, payouts: Array, premium: Array, expected: Array, *, utility: Utility) -> tuple:
    """Each zone's gain. Then the mean gains of the cover and of a perfect one, each at the premium and at a fair price.
    Then the share of the premium that must be subsidised for the mean gain to reach 0."""
    prices, ones = jnp.column_stack([premium, expected, 0 * premium]), jnp.ones((len(premium), 1))
    own = risks(panel, payouts, prices, ones * jnp.array([1.0, 1.0, 0.0]), measure=utility)
    perfect = risks(panel, _perfect_cover(panel, expected), prices[:, :2], ones * jnp.ones(2), measure=utility)
    gains = own[:, 2:] - jnp.hstack([own[:, :2], perfect])

    def is_too_little(share: Array) -> Array:
        return (
            panel.weighted(risks(panel, payouts, (1 - share) * prices[:, :1], ones, measure=utility)[:, 0] - own[:, 2])
            > 0
        )

    is_loss = panel.weighted(gains[:, 0]) < 0
    subsidy = jax.lax.cond(
        is_loss, lambda: bisect(is_too_little, jnp.zeros(()), jnp.ones(()), 30), lambda: jnp.zeros(())
    )
    return gains[:, 0], Common(panel.weighted(gains)), subsidy


@exactly_over_zones
def _perfect_cover(block: PanelBlock, expected: Array) -> ByCell:
    """The true loss above a deductible, at the same expected payout. By Arrow's theorem none is better."""

    def paid(deductible: Array) -> Array:
        return jnp.maximum(block.loss - deductible[:, None, None], 0.0)

    least, most = block.extent(block.loss)
    return ByCell(
        paid(bisect(lambda deductible: block.mean(paid(deductible)) > expected, least - expected, most, _HALVINGS))
    )
