"""The figures on which methods are set side by side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import measures
from .._data.panel import Panel
from .._model.problem import Problem
from .._model.score import score
from .held_out import HeldOut

_LEAST_SHARE = 0.1  # of the dearest method's cost: one that sells next to nothing must not shrink all the others


def figures(panel: Panel, payouts: np.ndarray, problem: Problem) -> dict[str, float]:
    """The comparison's columns. Capital and cost are in the units of exposure, and the rest are rates."""
    result, known = score(panel, payouts, problem), panel.known
    net = panel.loss + result.price.premium[:, None, None] - payouts
    values, weights = panel.samples(net)
    cvar, var = (f(values, problem.objective.tail, weights) for f in (measures.cvar, measures.value_at_risk))
    semivariance = panel.zone_mean(np.maximum(net - panel.zone_mean(panel.loss)[:, None, None], 0.0) ** 2)
    return {
        "zones": int(known.sum()),
        "risk_reduction": result.risk_reduction,
        "mean_cvar": float(panel.exposure_share @ cvar),
        "max_cvar": float(cvar[known].max()),
        "max_var": float(var[known].max()),
        "var_spread": float(np.ptp(var[known])),
        "max_semivariance": float(semivariance.max()),
        "required_capital": result.price.capital_rate * float(panel.exposure.sum()),
        "average_cost": float(panel.exposure @ result.price.premium),
        "mean_premium": float(panel.exposure_share @ result.price.premium),
        "share_worse_off": float(result.worse_off[known].mean()),
    }


def with_equal_cost(rows: list[dict], results: Sequence[HeldOut], problem: Problem) -> list[dict]:
    """Adds the fall in risk when so much of each method's cover is bought that all cost the same, held out.

    That is the cheapest method's cost, as anyone may buy fewer units of a dearer cover. The first row is no insurance.
    """
    costs = [row["mean_premium"] for row in rows[1:]]
    cost = max(min(filter(None, costs), default=0.0), _LEAST_SHARE * max(costs, default=0.0))
    falls = [0.0]
    for held, own in zip(results, costs, strict=True):
        units = cost / own if own else 0.0  # every part of a premium is in proportion to the payouts
        panel = replace(held.panel, layer=None if held.panel.layer is None else units * held.panel.layer)
        falls.append(score(panel, units * held.payout, problem).risk_reduction)
    return [
        row | {"equal_cost": cost, "risk_reduction_at_equal_cost": each} for row, each in zip(rows, falls, strict=False)
    ]
