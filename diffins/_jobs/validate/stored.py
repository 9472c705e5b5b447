"""Whether a run's stored figures follow from its stored contracts."""

from typing import Any

import numpy as np

from ..._common.errors import InputError, listing
from ..._data.table import read_own_csv
from ..._evaluation import evaluate
from ..._model.design import Design
from ..._store import Run

_TOLERANCE = 1e-9


def stored_check(run: Run) -> tuple[Design, dict[str, Any]]:
    panel, settings, contents = run._panel, run._settings, run._contents
    failures = [
        f"{name} was changed after it was written."
        for name in contents.names
        if not contents.intact(name, contents.unchecked(name))
    ]
    try:
        stored = read_own_csv(contents.unchecked("contracts.csv"))
        design = run._design_with(stored)
        fresh = evaluate(panel, settings, design, None, []).contracts
        figures = fresh.columns.drop("zone")
        ours, theirs = (table[figures].to_numpy(dtype=float) for table in (fresh, stored))
    except InputError:
        raise
    except (ValueError, KeyError, IndexError):
        raise contents.damaged("contracts.csv", "cannot be read") from None

    unequal = ours != theirs
    error = np.zeros_like(ours)
    with np.errstate(invalid="ignore"):
        error[unequal] = np.abs(ours[unequal] - theirs[unequal]) / np.maximum(np.abs(ours[unequal]), 1.0)
    error = np.nan_to_num(error, nan=1.0, posinf=1.0)
    if (wrong := error > _TOLERANCE).any():
        zones = listing(fresh["zone"][wrong.any(axis=1)])
        failures.append(f"{listing(figures[wrong.any(axis=0)])} do not recompute from the contracts of {zones}.")
    if settings.pricing.excess(fresh["premium"].to_numpy(), panel.exposure) > _TOLERANCE * settings.contract.cap:
        failures.append("The stored contracts cost more than the premium limit.")
    return design, {"recompute_error": float(error.max()), "failures": failures}
