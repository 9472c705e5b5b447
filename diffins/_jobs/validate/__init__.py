"""Holding a run against the exact LP."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._data.panel import Panel
from ..._evaluation.against_lp import gradient_check, optimum_check
from ..._settings import Problem, Settings
from ..._store import Run
from ..._store.folder import VALIDATION, Contents, json_bytes, write_whole
from .stored import stored_check

_LP_CELLS, _LAYER_CELLS = 10_000, 600
_MOST_GAP = _MOST_GRADIENT_ERROR = 1e-3
_LEAST_GAIN = -1e-4  # where the LP's bound is tight the two tie, to within the learner's float32


def validate(run: Run | str | os.PathLike) -> dict[str, Any]:
    """Check a run's learner against the exact LP, and its stored figures against its stored contracts.

    Returns the contents of validation.json, which is also written where the run has a folder.
    """
    run = run if isinstance(run, Run) else Run(Contents(Path(run).expanduser(), kind="run"))
    panel, settings = run._panel, run._settings
    design, stored = stored_check(run)
    sample, small = (panel.sample_zones(cells, settings.seed) for cells in (_LP_CELLS, _LAYER_CELLS))

    across = settings.objective.across
    by_across = {
        name: optimum_check(sample, _lp_problem(panel, sample, settings, name), design.index)
        for name in dict.fromkeys([across, "mean", "max"])
    }
    gradients = gradient_check(small, _lp_problem(panel, small, settings, "mean"), design.index)
    own = by_across[across]
    failures = stored.pop("failures")
    if not abs(own["surrogate_gap"]) <= _MOST_GAP:
        failures.append(f"The learner ends {own['surrogate_gap']:.2%} from the LP's optimum. Raise optimizer.steps.")
    if not own["gain_over_lp"] >= _LEAST_GAIN:
        failures.append(f"The LP's contracts do {-own['gain_over_lp']:.2%} better. Raise optimizer.steps.")
    if gradients["gradient_unique"] and not gradients["gradient_error"] <= _MOST_GRADIENT_ERROR:
        failures.append(
            f"The layer's gradient is {gradients['gradient_error']:.2%} from the duals'. Do not rely on it."
        )
    report = {
        "passed": not failures,
        "failures": failures,
        **own,
        **gradients,
        **stored,
        "by_across": by_across,
        "left_out": settings._beyond_the_lp,
        "whole_run": len(sample.zones) == len(panel.zones),
        "zones": sample.zones,
        "gradient_zones": small.zones,
    }
    if run.folder:
        write_whole(run.folder / VALIDATION, json_bytes(report))
    return report


def _lp_problem(panel: Panel, sample: Panel, settings: Settings, across: str) -> Problem:
    """The run's problem on a sample, stripped to what the LP can express."""
    plain = settings._for_lp().for_share(float(sample.exposure.sum() / panel.exposure.sum()))
    return plain.replace(
        objective=plain.objective.replace(across=across),
        contract=plain.contract.replace(pooling=0),
        method=plain.method.replace(max_cells=int(np.prod(sample.loss.shape))),
    )
