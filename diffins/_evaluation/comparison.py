"""The figures on which methods are set side by side."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array
from .._common.options import recast
from .._data.device_panel import PanelBlock, scaled
from .._data.panel import Panel
from .._model import Problem
from .._model.objectives.tails import CVaR
from .._model.quantiles import conditional_value_at_risk, value_at_risk
from .._model.score import score
from .._runtime import ZoneArray, exactly_over_zones
from .held_out import HeldOut
from .quality import DEEP_TAIL

_LEAST_SHARE = 0.1  # of the dearest method's cost: one that sells next to nothing must not shrink all the others


def figures(panel: Panel, payouts: ZoneArray, problem: Problem) -> dict[str, float]:
    """The comparison's columns. Capital and cost are in the units of exposure, and the rest are rates."""
    result, known = score(panel, payouts, problem), panel.known
    cvar, var, semivariance = _tails(panel, payouts, result.price.premium, tail=problem.objective.tail)
    premium = float(panel.weighted(result.price.premium))
    return {
        "zones": int(known.sum()),
        "risk_reduction": result.risk_reduction,
        "mean_cvar": float(panel.weighted(cvar)),
        "max_cvar": panel.largest(cvar),
        "max_var": panel.largest(var),
        "var_spread": np.ptp(var[known]),
        "max_semivariance": panel.largest(semivariance),
        "required_capital": result.price.capital_rate * panel.total_exposure,
        "average_cost": premium * panel.total_exposure,
        "mean_premium": premium,
        "share_worse_off": panel.average(result.worse_off),
    }


@exactly_over_zones
def _tails(block: PanelBlock, payouts: Array, premium: Array, *, tail: Array) -> tuple[Array, Array, Array]:
    net = block.loss + premium[:, None, None] - payouts
    semivariance = block.mean(jnp.maximum(net - block.mean(block.loss)[:, None, None], 0.0) ** 2)
    return conditional_value_at_risk(*block.samples(net), tail), value_at_risk(*block.samples(net), tail), semivariance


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
        falls.append(score(panel, scaled(held.payout, units=units), problem).risk_reduction)
    return [
        row | {"equal_cost": cost, "risk_reduction_at_equal_cost": each} for row, each in zip(rows, falls, strict=False)
    ]


def beside_rival(held: HeldOut, rival: HeldOut, problem: Problem) -> list[dict]:
    """A learned term sheet, and the one that it started from or would be set by hand."""
    both, deep = (
        (rival, held),
        replace(problem, objective=recast(problem.objective, CVaR, tail=DEEP_TAIL, across="mean")),
    )
    names = (
        "the sheet as given" if problem.sheet is not None else "the same covers at percentiles",
        "the learned sheet",
    )
    scores = [score(each.panel, each.payout, problem) for each in both]
    rows = [
        {
            "sheet": name,
            "mean_premium": float(each.panel.weighted(own.price.premium)),
            "risk_reduction": own.risk_reduction,
        }
        for name, each, own in zip(names, both, scores, strict=True)
    ]
    usual, deeper = (with_equal_cost([{}, *rows], both, each)[1:] for each in (problem, deep))
    key = "risk_reduction_at_equal_cost"
    return [row | {f"{key}_and_tail_0.05": other[key]} for row, other in zip(usual, deeper, strict=True)]
