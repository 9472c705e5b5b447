"""What the cover is worth to a farmer who maximises expected utility."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from .._common.arrays import Array
from .._common.smoothing import bisect
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._model.objectives import AbstractObjective
from .._model.objectives.utility import Utility
from .._model.pricing import Price
from .._model.score import zone_risk
from .._runtime.blocks import ZoneArray
from .._runtime.passes import OnDevice, exactly_over_zones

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
    uninsured = zone_risk(panel, utility)

    def gain(payouts: ZoneArray, premium: np.ndarray) -> float:
        return float(panel.weighted(uninsured - zone_risk(panel, utility, payouts, premium)))

    def relative_benefit(premium: np.ndarray) -> float | None:
        possible = gain(perfect, premium)
        return gain(payouts, premium) / possible if possible > 0 else None

    expected, total = price.expected, gain(payouts, premium)
    perfect = _perfect_cover(panel, expected)
    subsidy = brentq(lambda share: gain(payouts, (1 - share) * premium), 0, 1, xtol=1e-9) if total < 0 else 0.0
    verdict = "better off" if total > 0 else "worse off" if total < 0 else "unchanged"
    figures = (total, verdict, subsidy, relative_benefit(premium), relative_benefit(expected))
    return {_KEYS[0]: uninsured - zone_risk(panel, utility, payouts, premium)}, dict(zip(_KEYS, figures, strict=True))


@exactly_over_zones
def _perfect_cover(block: PanelBlock, expected: Array) -> OnDevice:
    """The true loss above a deductible, at the same expected payout. By Arrow's theorem none is better."""

    def paid(deductible: Array) -> Array:
        return jnp.maximum(block.loss - deductible[:, None, None], 0.0)

    least, most = block.extent(block.loss)
    return OnDevice(
        paid(bisect(lambda deductible: block.mean(paid(deductible)) > expected, least - expected, most, _HALVINGS))
    )
