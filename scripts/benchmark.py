"""Time the learner beside LP solvers, and as panels grow: python scripts/benchmark.py [--table FILE] [PART ...]

It runs on whatever device JAX finds. Each measurement has a process of its own, so compile times and peak memory
are not shared. Leave the machine otherwise idle.
"""

import argparse
import compileall
import logging
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import benchmark_commands as commands
import benchmark_minibatch as minibatch
import benchmark_reading as reading
import jax
import numpy as np

from diffins._common.tracker import QUIET
from diffins._data.loading import load_panel
from diffins._data.panel import Panel
from diffins._job_settings import Settings
from diffins._learner.forms import Surrogate
from diffins._methods import loop
from diffins._methods.training import fit_contracts, set_up
from diffins._model.projection import project
from diffins._model.score import score_contracts
from diffins._pool import cession
from diffins._pool.book import book_of_table
from diffins._runtime import devices
from diffins._runtime.arrays import ZoneArray, fetch
from diffins._settings import PoolSettings

FREE = Settings(predictor="given", contract={"pooling": 0}, pricing={"allocation": "equal"})
PEER_SECONDS = 60.0
NEAR_ENOUGH = 1.001  # of the LP's optimum, for every runner alike


def apart(function: Callable, *arguments: Any) -> tuple[Any, float]:
    """The function's result in a fresh process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_memory, function, *arguments).result()


def with_memory(function: Callable, *arguments: Any) -> tuple[Any, float]:
    logging.getLogger("diffins").setLevel(logging.ERROR)
    result = function(*arguments)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def seconds(work: Callable, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return min(times)


def made_up(zones: int, periods: int, features: int) -> Panel:
    random = np.random.default_rng(0)
    weather = random.normal(size=(zones, 1, periods, features)) + 0.5 * random.normal(size=(periods, features))
    loss = 1 / (1 + np.exp(2 - weather[:, 0, :, 0] - 0.7 * random.normal(size=(zones, periods))))
    return Panel.of_arrays(loss, features=weather[:, 0])


def given_panel(table: Path | None, for_training: bool = False) -> Panel:
    return load_panel(table, None, FREE, [], for_training)[0] if table else made_up(1000, 100, 1)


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


def step_cost(zones: int, periods: int, features: int, predictor: str) -> tuple[float, float, int]:
    """Seconds for a step and for one read of its input arrays, and those arrays' bytes."""
    panel, problem = (
        made_up(zones, periods, features),
        Settings(predictor=predictor, optimizer={"steps": 10_000}).problem,
    )
    setup = set_up(panel, problem, problem.predictor.fit(panel, 0).index, joint=predictor != "given")

    def chunk() -> Any:
        return fetch(loop.take_steps(setup, setup.state, loop.CHUNK)[1])

    arrays = setup.inputs.zones.loss.stored, setup.inputs.zones.inputs.stored
    read = partial(jax.jit(lambda *arrays: sum(array.sum() for array in arrays)), *arrays)
    return seconds(chunk, 4) / loop.CHUNK, seconds(read, 20), sum(array.nbytes for array in arrays)


def step() -> None:
    print("| step | MB read | ms | ns a cell | one read, ms | ratio |\n|---|---|---|---|---|---|")
    for name, features, predictor in (
        ("contracts only", 1, "given"),
        ("joint, `linear`", 8, "linear"),
        ("joint, `regional`", 8, "regional"),
    ):
        (cost, read, size), _ = apart(step_cost, 5000, 1000, features, predictor)
        print(
            f"| {name} | {size / 1e6:.0f} |",
            f"{1e3 * cost:.1f} | {cost / 5e-3:.1f} | {1e3 * read:.1f} | {cost / read:.1f} |",
            flush=True,
        )


def whole_fit(zones: int, periods: int, features: int) -> float:
    panel, problem = made_up(zones, periods, features), Settings().problem
    return seconds(lambda: FREE.designer.design(panel, problem).contracts.slope, 2)


def growth() -> None:
    base = {"zones": 1000, "periods": 100, "features": 4}
    start = apart(whole_fit, *base.values())[0]
    print(f"| grown from {start:.2f} s | 3× | 10× | ratio at 10× |\n|---|---|---|---|")
    for name, size in base.items():
        thrice, tenfold = (apart(whole_fit, *(base | {name: size * factor}).values())[0] for factor in (3, 10))
        print(f"| {name} | {thrice:.2f} s | {tenfold:.2f} s | {tenfold / start:.1f} |", flush=True)


def pool(claims: Path | None, folder: Path) -> None:
    if claims is None:
        print("Skipped: it needs --claims.")
        return
    spent, (memory,) = commands.at_once(["pool", claims.resolve(), f"out={folder}/pool"])
    print(f"All nine models: {spent:.0f} s, {memory:.1f} GB.")
    terms = PoolSettings().pool
    risks = book_of_table(claims, PoolSettings(), []).by_risk
    problem = cession.Cession.of(risks, terms.layer_width, terms.layer_share, terms.retained, terms.retained_tolerance)
    cession.by_genetic_algorithm(problem, 0, generations=1)  # so that its import is not timed
    for search in (cession.by_gradient, cession.by_genetic_algorithm):
        for seed in range(3):
            started = time.perf_counter()
            miss, variance = problem.rank(search(problem, seed))
            print(f"{search.__name__}, seed {seed}: {time.perf_counter() - started:.3f} s, {variance=:.8g}, {miss=:g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = "peers, lp, lp_folds, step, minibatch, growth, reading, corn, belt, large, hosts, together, sweep or pool"
    parser.add_argument("parts", nargs="*", metavar="PART", help=names)
    parser.add_argument(
        "--table", type=Path, help="zone, period, loss and predicted, for the race; else one is made up"
    )
    parser.add_argument("--earlier", type=Path, help="a checkout of another commit, to time whole runs beside")
    parser.add_argument("--corn", type=Path, help="the national corn table")
    parser.add_argument("--dated", type=Path, help="the folder of corn_belt.parquet and its stations' daily weather")
    parser.add_argument("--claims", type=Path, help="a table for diffins pool")
    options = parser.parse_args()
    for checkout in filter(None, (commands.CHECKOUT, options.earlier)):  # as an install does
        compileall.compile_dir(checkout / "diffins", quiet=1)
    print("Device:", apart(devices.describe, FREE.compute)[0])
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "peers": partial(peers, options.table),
            "step": step,
            "minibatch": partial(apart, minibatch.table),
            "growth": growth,
            "lp": partial(commands.against_lp, options.table, Path(scratch), 0),
            "lp_folds": partial(commands.against_lp, options.table, Path(scratch), 5),
            "reading": partial(reading.table, options.dated, Path(scratch)),
            "corn": partial(commands.corn, options.corn, options.earlier, Path(scratch)),
            "belt": partial(commands.corn_belt, options.dated, options.earlier, Path(scratch)),
            "large": partial(commands.large, options.earlier, Path(scratch)),
            "hosts": partial(commands.large, None, Path(scratch), hosts=2),
            "together": partial(commands.side_by_side, Path(scratch)),
            "sweep": partial(commands.sweep, options.corn, Path(scratch)),
            "pool": partial(pool, options.claims, Path(scratch)),
        }
        if unknown := set(options.parts) - set(parts):
            parser.error(f"there is no part {unknown.pop()}")
        for name in options.parts or parts:
            print(f"\n## {name}\n", flush=True)
            parts[name]()


if __name__ == "__main__":
    main()
