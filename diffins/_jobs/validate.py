"""Holding a run against the exact LP, against a refit, and against its own stored contracts."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from .._common.errors import InputError, announce, listing
from .._common.tracker import QUIET
from .._data.panel import Panel
from .._data.splits import sample_of
from .._evaluation.summary import evaluate
from .._job_settings import Settings
from .._learner.forms import Ramps, Surrogate
from .._methods.linear_program import beyond_the_lp, nearest_for_lp
from .._methods.linear_program.layer import PanelLayer
from .._methods.linear_program.program import solve
from .._methods.training import fit_contracts, smoothed_gradient
from .._model import Design, Index, Problem
from .._model.index.index import over_cells
from .._model.projection import project
from .._model.score import fall, score, score_contracts
from .._reading.table import read_own_csv
from .._runtime import ZoneArray
from .._store import codec, earlier_formats
from .._store.folder import VALIDATION, json_bytes, write_whole
from .._store.run import StoredRun
from .run import Run, stored

_WIDTHS = (0.3, 0.1, 0.03, 0.01, 0.003)
_SAME_DUALS = 1e-4


def optimum_check(panel: Panel, problem: Problem, design: Design, solver: str) -> dict[str, float]:
    index, (predicted, payouts) = design.index, design.apply(panel.weather)
    stored = score(panel, ZoneArray(payouts.host), problem).objective  # priced as the LP's are, with no quote factor
    exact = solve(panel, problem, predicted.host, solver)

    def learned(surrogate: bool) -> float:
        form = (Surrogate if surrogate else Ramps).of(panel, problem, joint=False)
        contracts = fit_contracts(panel, problem, index, QUIET, False, form).contracts
        return score_contracts(panel, problem, contracts, predicted, surrogate).objective

    lp_real = score_contracts(panel, problem, project(panel, problem, exact.contracts, predicted), predicted).objective
    on_surrogate, real = learned(True), learned(False)
    return {
        "lp_optimum": exact.optimum,
        "surrogate_gap": float(on_surrogate - exact.optimum) / max(abs(exact.optimum), 1e-6 * problem.contract.cap),
        "gain_over_lp": float(fall(np.asarray(lp_real), np.asarray(real))),
        "lp_real_objective": lp_real,
        "learner_real_objective": real,
        "stored_real_objective": stored,
        # Only reported: the run's own contracts are pulled toward a common one, so in sample the LP's may beat them.
        "stored_gain_over_lp": float(fall(np.asarray(lp_real), np.asarray(stored))),
    }


def gradient_check(panel: Panel, problem: Problem, index: Index) -> dict[str, Any]:
    predicted = index.predict(panel.weather).host
    # An interior-point solver ends in the middle of the optimal duals and HiGHS at a corner, so ties part them.
    central, corner = (solve(panel, problem, predicted, solver, tight=True) for solver in ("clarabel", "highs"))
    layer = PanelLayer(panel, problem)
    with jax.enable_x64(True):
        through_layer = np.asarray(jax.grad(lambda values: layer(values).optimum)(jnp.asarray(predicted)))
    # Where no zone is covered the gradient is zero, and an error relative to it would be noise over noise.
    least_size = 1e-3 * np.linalg.norm(panel.weight * panel.exposure_share[:, None, None])
    size = max(np.linalg.norm(central.gradient), least_size)
    in_weights = _in_weights(panel, index)
    exact = in_weights(central.gradient)

    def cosine(width: float) -> float | None:
        smooth = in_weights(smoothed_gradient(panel, problem, index, width))
        norms = np.linalg.norm(smooth) * np.linalg.norm(exact)
        return float(smooth @ exact / norms) if norms > 0 and np.linalg.norm(central.gradient) >= size else None

    return {
        "gradient_error": float(np.linalg.norm(through_layer - central.gradient) / size),
        "gradient_unique": bool(np.linalg.norm(corner.gradient - central.gradient) / size <= _SAME_DUALS),
        "gradient_cosines": [{"smoothing": width, "cosine": cosine(width)} for width in _WIDTHS],
        "sensitivities": central.sensitivities,
    }


def _in_weights(panel: Panel, index: Index) -> Callable[[np.ndarray], np.ndarray]:
    """Carries a gradient in the predictions back to the predictor's weights. Without weights, it stays as it is."""
    weights, structure = eqx.partition(index.module, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        return np.ravel
    cells = index.observations(panel.weather)._replace(features=index.transform.inputs(panel.weather))
    cells = jax.tree.map(lambda values: values.host if isinstance(values, ZoneArray) else values, cells)

    @jax.jit
    def pulled_back(slopes: jax.Array) -> jax.Array:
        def along(weights: Any) -> jax.Array:
            return jnp.sum(slopes * over_cells(eqx.combine(weights, structure), cells))

        return ravel_pytree(jax.grad(along)(weights))[0]

    return lambda gradient: np.asarray(pulled_back(gradient * index.gain[panel.site, None]), float)


# A refit on other hardware differs by rounding, which a minimax or a jagged objective magnifies. To fail, the stored
# fall in risk must be short by this share of the refit's, and by this much outright.
_SHORTFALL, _JAGGED_SHORTFALL, _NOTICEABLE = 0.1, 0.3, 0.005


def refit_check(panel: Panel, settings: Settings, design: Design) -> tuple[dict[str, Any], list[str]]:
    can_repeat = settings.optimizer.target is None or settings.optimizer.is_loadable
    if not can_repeat:
        settings = settings.replace(optimizer={"steps": settings.optimizer.steps})
    problem = settings.problem
    if settings.is_sheet and (settings.sheet is not None or not problem.predictor.needs_outcomes):
        can_repeat, again = False, design  # the folder does not hold what it started from
    elif settings.method.target is None and settings.predictor.from_run is None and problem.predictor.needs_outcomes:
        again = settings.designer.design(panel, problem)
    else:  # the folder does not hold what made the index, so only the contracts are fitted again
        can_repeat, again = False, fit_contracts(panel, problem, design.index, QUIET, joint=False)
    stored, refit = (score(panel, each.apply(panel.weather)[1], problem).risk_reduction for each in (design, again))
    allowed = _JAGGED_SHORTFALL if problem.objective.is_minimax or problem.objective.can_stall else _SHORTFALL
    failures = []
    if can_repeat and refit - stored > max(allowed * abs(refit), _NOTICEABLE):
        failures.append(
            f"In sample, the stored contracts lower the risk by {stored:.1%}, but the run's own settings give "
            f"{refit:.1%}. Do not use them: train again."
        )
    return {"stored_risk_reduction": stored, "refit_risk_reduction": refit, "refit_judged": can_repeat}, failures


_TOLERANCE = 1e-9


def recompute_check(panel: Panel, settings: Settings, design: Design, stored: pd.DataFrame) -> tuple[float, list[str]]:
    """The largest relative error, and what is wrong in words."""
    fresh = evaluate(panel, settings, design, None, []).contracts
    figures = fresh.columns.drop("zone")
    ours, theirs = (table[figures].to_numpy(dtype=float) for table in (fresh, stored))

    unequal, failures = ours != theirs, []
    error = np.zeros_like(ours)
    with np.errstate(invalid="ignore"):
        error[unequal] = np.abs(ours[unequal] - theirs[unequal]) / np.maximum(np.abs(ours[unequal]), 1.0)
    error = np.nan_to_num(error, nan=1.0, posinf=1.0)
    if (wrong := error > _TOLERANCE).any():
        zones = listing(fresh["zone"][wrong.any(axis=1)])
        failures.append(f"{listing(figures[wrong.any(axis=0)])} do not recompute from the contracts of {zones}.")
    if settings.problem.pricing.excess(panel, fresh["premium"].to_numpy()) > _TOLERANCE * settings.contract.cap:
        failures.append("The stored contracts cost more than the premium limit.")
    return float(error.max()), failures


_LP_CELLS, _LAYER_CELLS = 10_000, 600
_MOST_GAP = _MOST_GRADIENT_ERROR = 1e-3
_LEAST_GAIN = -1e-4  # where the LP's bound is tight the two tie, to within the learner's float32


def validate(
    run: Run | str | os.PathLike, *, predictor: Any = None, objective: Any = None, optimizer: Any = None
) -> dict[str, Any]:
    """Check a run's contracts and its learner against the exact LP, and its contracts against a refit.

    Args:
        run: A `Run` or its folder.
        predictor: Your own, as you gave it to `train`.
        objective: Likewise.
        optimizer: Likewise. Without a run's own, the refit is reported but not judged.

    Returns:
        The contents of validation.json, which is also written where the run has a folder.

    Example:
        >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
        >>> diffins.validate(run)["passed"]
        True
    """
    opened, given = stored(run), {"predictor": predictor, "objective": objective, "optimizer": optimizer}
    user_code = opened.user_code | {group: code for group, code in given.items() if code is not None}
    opened = StoredRun(opened.contents, user_code)
    panel, settings = opened.panel, opened.settings.replace(compute={})  # on whatever devices are here
    if opened.metrics["train"]["objective"] is None:
        raise InputError(
            "This run has no outcomes, so there is nothing to hold it against. Train it with yields first."
        )
    design, recompute_error, failures = _stored_check(opened)
    solver = settings.with_method("lp").method.values()["solver"]
    refit, worse = refit_check(panel, settings, design)
    design, panel = design.on_features(panel.without_extra_weather())
    sample, small = (sample_of(panel, cells, settings.seed) for cells in (_LP_CELLS, _LAYER_CELLS))

    across = settings.objective.across
    by_across = {
        name: optimum_check(sample, _lp_problem(panel, sample, settings, name), design, solver)
        for name in dict.fromkeys([across, "mean", "max"])
    }
    gradients = gradient_check(small, _lp_problem(panel, small, settings, "mean"), design.index)
    own = by_across[across]
    if not abs(own["surrogate_gap"]) <= _MOST_GAP:
        failures.append(f"The learner ends {own['surrogate_gap']:.2%} from the LP's optimum. Raise optimizer.steps.")
    if not own["gain_over_lp"] >= _LEAST_GAIN:
        failures.append(f"The LP's contracts do {-own['gain_over_lp']:.2%} better. Raise optimizer.steps.")
    if gradients["gradient_unique"] and not gradients["gradient_error"] <= _MOST_GRADIENT_ERROR:
        failures.append(
            f"The layer's gradient is {gradients['gradient_error']:.2%} from the duals'. Do not rely on it."
        )
    failures += worse
    report = {
        "passed": not failures,
        "failures": failures,
        **own,
        **refit,
        **gradients,
        "recompute_error": recompute_error,
        "by_across": by_across,
        "left_out": beyond_the_lp(settings.at({"pricing.allocation": "equal"}).problem),
        "whole_run": len(sample.zones) == len(panel.zones),
        "zones": sample.zones,
        "gradient_zones": small.zones,
    }
    if opened.contents.folder:
        write_whole(opened.contents.folder / VALIDATION, json_bytes(report))
    return report


def _stored_check(run: StoredRun) -> tuple[Design, float, list[str]]:
    contents = run.contents
    changed = [name for name in contents.names if not contents.intact(name)]
    settings = run.settings
    if run.has_outdated_capital:
        settings = earlier_formats.with_stored_charge(settings, run.metrics)
        announce([earlier_formats.OUTDATED_CAPITAL])
    try:
        table = read_own_csv(contents.unchecked("contracts.csv"))
        design = run.design_with(codec.read_contracts(table, run.settings.contract.pieces))
        error, failures = recompute_check(run.panel, settings, design, table)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError):
        raise contents.damaged("contracts.csv", "cannot be read") from None
    return design, error, [f"{name} was changed after it was written." for name in changed] + failures


def _lp_problem(panel: Panel, sample: Panel, settings: Settings, across: str) -> Problem:
    """The run's problem on a sample, stripped to what the LP can express."""
    plain = nearest_for_lp(settings.problem.as_ramp).for_share(sample.total_exposure / panel.total_exposure)
    usual_loop = {"code": None, "batch_zones": None, "early_stopping": None, "least_squares_steps": "auto"}
    return plain.changed(objective={"across": across}, contract={"pooling": 0}, optimizer=usual_loop)
