"""Time the learner beside LP solvers on the LP's own problem, which no command trains on: make race-lp [TABLE=FILE]

The table has zone, period, loss and predicted. Without one, 1,000 zones and 100 periods are made up.
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_fit import made_up
from timing import apart, seconds

from diffins._common.tracker import QUIET
from diffins._data.loading import load_panel
from diffins._data.panel import Panel
from diffins._job_settings import Settings
from diffins._learner.forms import Surrogate
from diffins._methods.training import fit_contracts
from diffins._model.projection import project
from diffins._model.score import score_contracts
from diffins._runtime.arrays import ZoneArray

FREE = Settings(predictor="given", contract={"pooling": 0}, pricing={"allocation": "equal"})
PEER_SECONDS = 60.0
NEAR_ENOUGH = 1.001  # of the LP's optimum, for every runner alike


def given_panel(table: Path | None, for_training: bool = False) -> Panel:
    return load_panel(table or made_up(1000, 100, 1), None, FREE, [], for_training)[0]


def lp_peer(table: Path | None, options: dict[str, Any]) -> tuple[float, float]:
    """The solver's own seconds, and its contracts' objective in the LP's own terms."""
    import cvxpy as cp

    from diffins._methods.linear_program.program import Program

    panel = given_panel(table)
    predicted = ZoneArray(panel.features.host[..., 0])
    program = Program(panel, FREE.problem, predicted.host)
    lp = cp.Problem(cp.Minimize(program.optimum), program.constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            lp.solve(**options)
    except cp.SolverError:
        return PEER_SECONDS, np.inf
    if program.slope.value is None:
        return PEER_SECONDS, np.inf
    contracts = project(panel, FREE.problem, program.contracts(predicted.host), predicted, surrogate=True)
    return lp.solver_stats.solve_time, score_contracts(
        panel, FREE.problem, contracts, predicted, surrogate=True
    ).objective


def learner(table: Path | None, target: float) -> tuple[int, float, float, float]:
    """The fewest steps that reach the target, the seconds once compiled and with the compile, and the objective."""
    panel = given_panel(table, for_training=True)

    def fit(steps: int) -> Any:
        problem = FREE.replace(optimizer={"steps": steps}).problem
        index, form = problem.predictor.fit(panel, 0).index, Surrogate.of(panel, problem, joint=False)
        return fit_contracts(panel, problem, index, QUIET, False, form).contracts

    first = seconds(partial(fit, 1))
    compiling = first - seconds(partial(fit, 1), 3)
    for steps in (1, 5, 10, 20, 30, 40, 60, 70, 80, 90, 100, 130, 160, 200, 300, 500, 1000):
        objective = score_contracts(
            panel, FREE.problem, fit(steps), ZoneArray(panel.features.host[..., 0]), surrogate=True
        ).objective
        if objective <= target * NEAR_ENOUGH:
            break
    warm = seconds(partial(fit, steps), 5)
    return steps, warm, warm + compiling, objective


def peers(table: Path | None) -> None:
    def clarabel(tolerance: float) -> dict[str, Any]:
        return {"solver": "CLARABEL", **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)}

    def highs(method: str, tolerance: float) -> dict[str, Any]:
        options = {
            "solver": method,
            "kkt_tolerance": tolerance,
            "run_crossover": "off",
            "output_flag": False,
            "time_limit": PEER_SECONDS,
        }
        return {"solver": "HIGHS", "highs_options": options}

    (exact_seconds, target), memory = apart(lp_peer, table, clarabel(1e-8))
    print("| solver | stopped at | seconds | objective | peak GB |\n|---|---|---|---|---|")
    print(f"| Clarabel | 1e-08 | {exact_seconds:.1f} | {target:.5f} | {memory:.2f} |", flush=True)
    fastest = exact_seconds
    for name, options in (
        ("Clarabel", clarabel),
        ("HiGHS, interior point", partial(highs, "ipm")),
        ("PDLP in HiGHS", partial(highs, "pdlp")),
    ):
        for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
            (spent, objective), memory = apart(lp_peer, table, options(tolerance))
            if (reached := objective <= target * NEAR_ENOUGH) or spent >= PEER_SECONDS:
                break
        fastest = min(fastest, spent) if reached else fastest
        outcome = f"{spent:.1f} | {objective:.5f}" if reached else f"over {spent:.0f} | not reached"
        print(f"| {name} | {tolerance:.0e} | {outcome} | {memory:.2f} |", flush=True)
    (steps, warm, cold, objective), memory = apart(learner, table, target)
    print(f"| learner | {steps} steps | {warm:.3f}, or {cold:.2f} with the compile | {objective:.5f} | {memory:.2f} |")
    for name, spent in (("the fastest peer", fastest), ("Clarabel solved to the end", exact_seconds)):
        print(f"\nAgainst {name}: {spent / warm:.0f}× once compiled, {spent / cold:.1f}× with the compile.")


if __name__ == "__main__":
    peers(Path(sys.argv[1]) if sys.argv[1:] else None)
