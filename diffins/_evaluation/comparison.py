"""The figures on which methods are set side by side."""

import numpy as np

from .. import measures
from .._data.panel import Panel
from .._model.problem import Problem
from .._model.score import score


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
