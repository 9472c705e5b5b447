"""Built-in examples on a device and on the CPU: whether the two agree, and how long each takes."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import measures
from .._common.tracker import Progress
from .._job_settings import Settings
from .._settings import Compute
from .._store.run import StoredRun
from .train import train_with

EXAMPLES: dict[str, dict[str, Any]] = {
    "features by period": {"synthetic": {"zones": 2000, "periods": 40}},
    "covers on daily weather": {"synthetic": {"zones": 60, "periods": 40, "daily": True}, "predictor": "covers"},
    "a network in batches": {
        "synthetic": {"zones": 500, "periods": 40},
        "predictor": "mlp",
        "optimizer": {"batch_zones": 64},
        "evaluate": {"folds": 2},
    },
}
# Training is in float32, whose rounding differs by device. It can move a cover's window by a day, and several devices
# draw other batches than one. What is written must still be exact.
_MOST_PAYOUT_GAP, _MOST_FALL_GAP, _MOST_ERROR = 0.1, 0.01, 1e-9


class Comparison(NamedTuple):
    example: str
    size: str
    seconds: tuple[float, ...]  # the device's first run and its second, and then the CPU's
    payout_gap: float  # the mean difference, as a share of the mean payout
    fall_gap: float  # in the held-out fall in risk
    error: float  # of the device's written risks, against NumPy on its written contracts

    @property
    def agrees(self) -> bool:
        return self.payout_gap <= _MOST_PAYOUT_GAP and self.fall_gap <= _MOST_FALL_GAP and self.error <= _MOST_ERROR


def comparisons(compute: Compute, on_progress: Progress) -> Iterator[Comparison]:
    """Neither side uses the compile cache, so a first run includes the compile and a second does not."""
    sides = compute.replace(cache=None), Compute(device="cpu", devices=1, cache=None)
    for name, example in EXAMPLES.items():
        seconds, runs = [], []
        for number, side in enumerate(side for side in sides for _ in range(2)):
            on_progress(name, number, 4)
            started, contents = time.perf_counter(), train_with(None, None, Settings(**example, compute=side), None)
            assert contents is not None
            seconds.append(time.perf_counter() - started)
            runs.append(StoredRun(contents))
        device, cpu = runs[1], runs[3]
        own, usual = (run.training_cells.payout for run in (device, cpu))
        falls = [run.metrics["held_out"]["risk_reduction"] for run in (device, cpu)]
        size = f"{device.metrics['zones']:,} × {device.metrics['periods']}"
        gaps = float(np.abs(own - usual).mean() / usual.mean()), abs(falls[0] - falls[1])
        yield Comparison(name, size, tuple(seconds), *gaps, _largest_error(device))


def _largest_error(run: StoredRun) -> float:
    cells, table = run.training_cells, run.table("contracts.csv")
    net = cells.loss[:, 0] + table["premium"].to_numpy()[:, None] - cells.payout[:, 0]
    return float(np.abs(measures.cvar(net, run.settings.objective.tail) - table["risk_after"]).max())
