"""What the cover is worth to a farmer who maximises expected utility."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from .. import measures
from .._data.panel import Panel
from .._model.objectives import AbstractObjective

_KEYS = (
    "certainty_equivalent_gain",
    "utility_verdict",
    "break_even_subsidy",
    "utility_relative_benefit",
    "utility_relative_benefit_at_fair_price",
)
_HALVINGS = 40


def welfare(
    panel: Panel, payouts: np.ndarray, premium: np.ndarray, objective: AbstractObjective
) -> tuple[dict[str, Any], dict[str, Any]]:
    """For each zone, and in total. All are empty where CRRA wealth runs out, as utility is then undefined."""
    wealth = objective.crra_wealth
    if wealth is not None and panel.samples(panel.loss + premium[:, None, None])[0].max() >= wealth:
        return {_KEYS[0]: np.full(len(premium), np.nan)}, dict.fromkeys(_KEYS)

    def sure_loss(payouts: np.ndarray | float, premium: np.ndarray) -> np.ndarray:
        net, weights = panel.samples(panel.loss + premium[:, None, None] - payouts)
        return measures.certainty_equivalent_loss(net, objective.risk_aversion, weights, wealth=wealth)

    uninsured = sure_loss(0.0, 0 * premium)

    def gain(payouts: np.ndarray, premium: np.ndarray) -> float:
        return float(panel.exposure_share @ (uninsured - sure_loss(payouts, premium)))

    def relative_benefit(premium: np.ndarray) -> float | None:
        possible = gain(perfect, premium)
        return gain(payouts, premium) / possible if possible > 0 else None

    expected, total = panel.zone_mean(payouts), gain(payouts, premium)
    perfect = perfect_cover(panel, expected)
    subsidy = brentq(lambda share: gain(payouts, (1 - share) * premium), 0, 1, xtol=1e-9) if total < 0 else 0.0
    verdict = "better off" if total > 0 else "worse off" if total < 0 else "unchanged"
    figures = (total, verdict, subsidy, relative_benefit(premium), relative_benefit(expected))
    return {_KEYS[0]: uninsured - sure_loss(payouts, premium)}, dict(zip(_KEYS, figures, strict=True))


def perfect_cover(panel: Panel, expected: np.ndarray) -> np.ndarray:
    """The true loss above a deductible, at the same expected payout. By Arrow's theorem none is better."""
    losses = panel.samples(panel.loss)[0]
    low, high = losses.min(axis=1) - expected, losses.max(axis=1)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        too_much = panel.zone_mean(np.maximum(panel.loss - middle[:, None, None], 0.0)) > expected
        low, high = np.where(too_much, middle, low), np.where(too_much, high, middle)
    return np.maximum(panel.loss - high[:, None, None], 0.0)
