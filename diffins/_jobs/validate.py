"""Holding a run against the exact LP."""

import os
from typing import Any

from .._common.errors import InputError, announce
from .._data.panel import Panel
from .._data.splits import sample_of
from .._evaluation.validation import gradient_check, optimum_check, recompute_check, refit_check
from .._job_settings import Settings
from .._methods.linear_program import beyond_the_lp, nearest_for_lp
from .._model import Design, Problem
from .._reading.table import read_own_csv
from .._store import codec, earlier_formats
from .._store.folder import VALIDATION, json_bytes, write_whole
from .._store.run import StoredRun
from .run import Run, stored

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
