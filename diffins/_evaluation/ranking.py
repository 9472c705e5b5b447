"""The ranks of a sweep's jobs on one measure of risk, and each one's paired lead over the best."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.splits import resampled_weights, resampled_years
from .._job_settings import Settings
from .._model import Problem
from .._model.objectives.tails import CVaR
from .._model.resampling import interval, resampled
from .._model.score import score
from .comparison import under_cvar
from .held_out import HeldOut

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
