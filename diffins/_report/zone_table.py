"""The data of the searchable zone table, packed so that the page stays small at any size."""

import base64
import math
from typing import Any

import numpy as np
import pandas as pd

from .._model import Contracts
from .._store.run import Cells

_MOST_ZONES, _MOST_POINTS, _POINTS_IN_A_ZONE = 15_000, 400_000, 300


def outline(contracts: Contracts, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each zone's payout between two predicted losses."""
    corners = np.column_stack([low, contracts.trigger, contracts.knots, contracts.exit, high])
    corners = np.sort(np.clip(corners, low[:, None], high[:, None]), axis=1)
    return corners, contracts.payout(corners)


def zone_table(
    table: pd.DataFrame, contracts: Contracts, cells: Cells, premium: np.ndarray, fall: np.ndarray
) -> dict[str, Any]:
    """One list for each column. Beyond the limit, the zones of most exposure."""
    zones = np.sort(np.argsort(-table["exposure"].to_numpy(), kind="stable")[:_MOST_ZONES])
    table = table.iloc[zones]
    counted, loss, predicted = (
        x[zones].reshape(len(zones), -1) for x in (cells.weight > 0, cells.loss, cells.predicted)
    )
    counted[~counted.any(axis=1), 0] = True

    def extent(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values.min(axis=1, where=counted, initial=np.inf), values.max(axis=1, where=counted, initial=-np.inf)

    (left, right), (least, most) = extent(predicted), extent(loss)
    corners, payouts = outline(contracts.take(zones), left, right)
    bottom, top = np.minimum(least, 0), np.maximum(most, payouts[:, -1])
    room, counts = min(_MOST_POINTS // len(zones), _POINTS_IN_A_ZONE), counted.sum(axis=1, keepdims=True)
    points = np.minimum(counts, room)
    ranks = np.arange(points.max()) * ((counts - 1) / np.maximum(points - 1, 1))
    by_loss = np.argsort(np.where(counted, loss, np.inf), axis=1)
    shown = np.take_along_axis(by_loss, np.minimum(ranks.round(), counts - 1).astype(int), axis=1)
    x = _byte(np.hstack([corners, np.take_along_axis(predicted, shown, axis=1)]), left, right)
    y = _byte(np.hstack([payouts, np.take_along_axis(loss, shown, axis=1)]), bottom, top)
    pairs = zip(np.stack([x, y], axis=-1), corners.shape[1] + points[:, 0], strict=True)
    drawings = [base64.b64encode(row[:length].tobytes()).decode() for row, length in pairs]

    numbers = {"premium": premium[zones], "fall": fall[zones], "largest": payouts[:, -1]}
    numbers |= {"left": left, "right": right, "bottom": bottom, "top": top}
    named = {"trigger": "trigger", "exit": "exit", "cap": "cap", "frequency": "payout_frequency", "quoted": "premium"}
    named |= {"low": "held_out_risk_reduction_low", "high": "held_out_risk_reduction_high"}
    numbers |= {key: table[name].to_numpy(float) for key, name in named.items() if name in table}
    columns: dict[str, list] = {
        key: [float(f"{value:.3g}") if math.isfinite(value) else None for value in values.tolist()]
        for key, values in numbers.items()
    }
    verdict = table["held_out_verdict"].fillna("").tolist() if "held_out_verdict" in table else [""] * len(zones)
    verdict = np.where(table.get("untested", False), "untested", verdict).tolist()
    return {
        "columns": columns | {"zone": table["zone"].tolist(), "verdict": verdict, "drawing": drawings},
        "corners": corners.shape[1],
        "thinned": bool(counted.sum(axis=1).max() > room),
    }


def _byte(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.round(255 * (values - low[:, None]) / np.where(high > low, high - low, 1.0)[:, None]).astype(np.uint8)
