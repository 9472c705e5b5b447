"""Methods, and the jobs of a sweep, side by side: their figures, their ranks and their paired leads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from .._common.arrays import Array
from .._common.options import recast
from .._data.device_panel import PanelBlock, scaled
from .._data.panel import Panel
from .._data.splits import resampled_weights, resampled_years
from .._job_settings import Settings
from .._model import Problem
from .._model.objectives.built_in import CVaR
from .._model.quantiles import conditional_value_at_risk, value_at_risk
from .._model.score import interval, resampled, score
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


def at_equal_cost(results: Sequence[HeldOut], costs: Sequence[float]) -> tuple[float, list[tuple[Panel, ZoneArray]]]:
    """Buy so much of each cover that all cost the same, held out. Give that cost, and each one's panel and payouts.

    It is the cheapest one's cost, as anyone may buy fewer units of a dearer cover.
    """
    cost = max(min(filter(None, costs), default=0.0), _LEAST_SHARE * max(costs, default=0.0))
    bought = []
    for held, own in zip(results, costs, strict=True):
        units = cost / own if own else 0.0  # every part of a premium is in proportion to the payouts
        panel = replace(held.panel, layer=None if held.panel.layer is None else units * held.panel.layer)
        bought.append((panel, scaled(held.payout, units=units)))
    return cost, bought


class Contest(NamedTuple):
    """Methods on the same periods, with no insurance first."""

    rows: pd.DataFrame  # by method
    falls: Float[np.ndarray, "methods 2 draws"]  # in the same resamples: as each is sold, and at equal cost

    @classmethod
    def mean_of(cls, contests: Sequence["Contest"]) -> "Contest":
        """Average over seeds or panels, for the methods that all have."""
        if len(contests) == 1:
            return contests[0]
        names = [name for name in contests[0].rows.index if all(name in each.rows.index for each in contests)]
        rows = pd.concat(each.rows for each in contests).groupby(level=0).mean().loc[names]
        rows["zones"] = rows["zones"].round().astype(int)
        return cls(rows, np.mean([each.falls[each.rows.index.get_indexer(names)] for each in contests], axis=0))

    def table(self, reference: str) -> pd.DataFrame:
        """Add each method's interval, and its lead over the `reference`, which is empty where that is absent.

        Two methods gain and lose in the same years, so a lead's interval scores both on the same resampled periods.
        """
        rows, position = self.rows.copy(), self.rows.index.get_indexer([reference])[0]
        rows[["risk_reduction_low", "risk_reduction_high"]] = [interval(each[0]) for each in self.falls]
        for kind, suffix in enumerate(("", "_at_equal_cost")):
            falls, columns = rows[f"risk_reduction{suffix}"], [f"lead{suffix}{end}" for end in ("", "_low", "_high")]
            leads = [interval(each[kind] - self.falls[position, kind]) for each in self.falls]
            rows[columns] = np.column_stack([falls - falls.iloc[position], leads]) if position >= 0 else np.nan
        return rows.rename_axis("method").reset_index()


def under_cvar(problem: Problem, tail: float) -> Problem:
    """Give the problem with the zones' mean CVaR in place of its own objective."""
    return replace(problem, objective=recast(problem.objective, CVaR, tail=tail, across="mean"))


def beside_rival(held: HeldOut, rival: HeldOut, problem: Problem) -> list[dict]:
    """A learned term sheet, and the one that it started from or would be set by hand."""
    both, deep = (rival, held), under_cvar(problem, DEEP_TAIL)
    start = "the sheet as given" if problem.sheet is not None else "the same covers at percentiles"
    scores = [score(each.panel, each.payout, problem) for each in both]
    costs = [float(each.panel.weighted(own.price.premium)) for each, own in zip(both, scores, strict=True)]
    cost, bought = at_equal_cost(both, costs)
    return [
        {
            "sheet": name,
            "mean_premium": premium,
            "risk_reduction": own.risk_reduction,
            "equal_cost": cost,
            "risk_reduction_at_equal_cost": score(*cut, problem).risk_reduction,
            "risk_reduction_at_equal_cost_and_tail_0.05": score(*cut, deep).risk_reduction,
        }
        for name, premium, own, cut in zip((start, "the learned sheet"), costs, scores, bought, strict=True)
    ]


Standing = dict[str, Any]  # as JSON


def standing(held: HeldOut | None, own: Settings, first: Settings, is_paired_by_year: bool) -> Standing:
    """Measure a job under its own objective and under the CVaR of the sweep's `first` job, in that one's resamples."""
    objective = own.problem.objective
    found: Standing = {"objective": str(own.objective.model_dump(mode="json")), "tail": first.objective.tail}
    if held is None:
        return found
    resampling = resampled_years if is_paired_by_year else resampled_weights
    draws = resampling(held.panel, first.evaluate.resamples, first.seed)

    def measured(problem: Problem) -> dict[str, Any]:
        result = score(held.panel, held.payout, problem)
        falls = resampled(held.panel, held.payout, problem, draws).falls
        return {"risk": result.objective, "fall": result.risk_reduction, "falls": np.nan_to_num(falls).tolist()}

    found["own"] = found["common"] = measured(own.problem)
    if not isinstance(objective, CVaR) or (objective.tail, objective.across) != (first.objective.tail, "mean"):
        found["common"] = measured(under_cvar(own.problem, first.objective.tail))
    return found


def are_other_periods(keys: Sequence[str]) -> bool:
    """Tell whether sweeping these keys may change the held-out losses."""
    return any(key.startswith(("data", "experiment", "evaluate", "synthetic", "table", "weather")) for key in keys)


def ranked(rows: pd.DataFrame, standings: dict[int, Standing]) -> tuple[pd.DataFrame, str]:
    """Add each rank and lead, for the rows that have a standing. The text says what they are by."""
    is_common = len({each["objective"] for each in standings.values()}) > 1
    held = {row: each["common" if is_common else "own"] for row, each in standings.items() if "own" in each}
    if not held:
        rank = rows["train_risk_reduction"].rank(method="min", ascending=False).astype("Int64")
        return rows.assign(rank=rank), "Ranked by the fall in each job's own objective in sample, which flatters."
    figures = pd.DataFrame.from_dict(held, "index")
    best, measure = held[figures["fall"].idxmax()], "the objective"
    if is_common:
        rows = rows.assign(common_cvar=figures["risk"], common_cvar_reduction=figures["fall"])
        measure = f"one common CVaR, at a tail of {standings[figures.index[0]]['tail']:g}, as the objectives differ"
    ends = pd.DataFrame([interval(np.subtract(each, best["falls"])) for each in figures["falls"]], figures.index)
    rows = rows.assign(rank=figures["fall"].rank(method="min", ascending=False).astype("Int64"))
    rows = rows.assign(lead=figures["fall"] - best["fall"], lead_low=ends[0], lead_high=ends[1])
    return rows, (
        f"Ranked by the held-out fall in {measure}. A lead is over the best job, with a 95% interval from the same "
        "resampled periods."
    )
