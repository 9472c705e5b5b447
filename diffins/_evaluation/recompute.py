"""Whether a run's stored figures follow from its stored contracts."""

import numpy as np
import pandas as pd

from .._common.errors import listing
from .._data.panel import Panel
from .._methods.settings import Settings
from .._model.design import Design
from .summary import evaluate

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
    if settings.pricing.excess(panel, fresh["premium"].to_numpy()) > _TOLERANCE * settings.contract.cap:
        failures.append("The stored contracts cost more than the premium limit.")
    return float(error.max()), failures
