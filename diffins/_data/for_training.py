"""A panel that is to be trained on: padded to a usual size, and shared out over all hosts."""

import hashlib
from typing import Any

import numpy as np

from .._runtime.blocks import padded_size
from .._runtime.hosts import current_hosts
from .._settings import Compute
from .panel import CELLS, Panel

_MOST_PADDED = 4_000_000  # cells. Beyond, padding would cost more than compiling
_ROWS_AT_A_TIME = 10_000


def digest(labels: object, arrays: dict[str, np.ndarray]) -> str:
    running = hashlib.sha256(repr(labels).encode())
    for array in arrays.values():
        for start in range(0, len(array := np.atleast_1d(array)), _ROWS_AT_A_TIME):
            running.update(np.ascontiguousarray(array[start : start + _ROWS_AT_A_TIME]).data)
    return running.hexdigest()


def padded_periods(units: int, periods: int) -> int:
    return periods if units * periods > _MOST_PADDED else padded_size(periods)


def training_panel(fields: dict[str, Any], compute: Compute, scenarios: int | str = 0) -> Panel:
    """From the host's arrays. Hosts that have read different ones refuse to go on."""
    arrays = {name: values for name, values in fields.items() if isinstance(values, np.ndarray)}
    labels = [fields.get(name) for name in ("zones", "units", "periods", "feature_names", "layout", "fingerprint")]
    # The summaries of dated weather were computed, and so may differ in the last digit from one device to another.
    fingerprint = digest(
        labels, {name: x for name, x in arrays.items() if name != "features" or "fingerprint" not in fields}
    )
    current_hosts().refuse_unless_alike({"the data": fingerprint})

    return Panel.of(with_padding(fields) | {"fingerprint": fingerprint}, compute, scenarios, on_all_hosts=True)


def with_padding(fields: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: values for name, values in fields.items() if isinstance(values, np.ndarray)}
    periods = len(fields["periods"])
    extra = padded_periods(fields["site"].size, periods) - periods
    padded: dict[str, Any] = {"padding": extra, "periods": [*fields["periods"], *[""] * extra]}
    for name, values in arrays.items() if extra else ():
        if name in CELLS:
            padded[name] = np.pad(values, [(0, extra * (axis == 2)) for axis in range(values.ndim)])
        elif name in ("times", "season", "days"):
            padded[name] = np.concatenate([values, values[[-1] * extra]])
    if extra:
        padded["period_weight"] = np.pad(fields["period_weight"], (0, extra))
        padded["group"] = np.append(fields["group"], fields["group"][-1] + 1 + np.arange(extra))
        padded["erased"] = np.arange(periods + extra) >= periods
    return fields | padded
