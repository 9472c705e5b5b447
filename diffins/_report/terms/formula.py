"""An index as a formula in raw units, for each site and season."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..._common.errors import InputError
from ..._model.index import Bag, BentAnomalies, Index, LinearModule
from ..._runtime.programs import exactly_over_zones


@dataclass(frozen=True)
class Bends:
    """Each adds `weight · √((mix · departures + offset)² + rounding)`."""

    mix: np.ndarray  # (features, bends)
    offset: np.ndarray  # (sites, seasons, bends)
    weight: np.ndarray  # (sites, bends)
    rounding: float


@dataclass(frozen=True)
class Formula:
    """`predicted loss = base + Σ weight · (feature − normal)`, plus any bends, under any ceiling."""

    base: np.ndarray  # (sites, seasons)
    normal: np.ndarray  # (sites, seasons, features)
    weight: np.ndarray  # (sites, features)
    bends: Bends | None
    ceiling: np.ndarray | None  # (sites, 2): height and rounding, as predicted losses

    @classmethod
    def of(cls, index: Index) -> "Formula":
        members = index.module.members if isinstance(index.module, Bag) else [index.module]
        refuse_unless_linear(members, "ceiling" in index.context)
        transform = index.transform
        weights = np.mean([_weights_by_site(index.level, index.context, module=each) for each in members], axis=0)
        weights = weights * index.gain[:, None]
        anomalies = transform.anomalies if isinstance(transform, BentAnomalies) else transform
        size, projection = anomalies.size, anomalies.projection
        base, bends, ceiling = index.level[:, None] + np.zeros(anomalies.centre.shape[:2]), None, None
        if isinstance(transform, BentAnomalies):
            offset = np.pad(transform.climate, [(0, 0), (0, 0), (0, len(transform.axis_weight))])
            scale = np.concatenate([np.ones(size), transform.axis_weight])
            mix = np.hstack([projection, projection @ transform.axes])
            bends = Bends(mix, offset, weights[:, size:] * scale, transform.rounding)
            base -= np.vecdot(transform.bend_mean, weights[:, None, size:])
        if "ceiling" in index.context:
            ceiling = index.context["ceiling"] * index.gain[:, None] + np.outer(index.level, [1, 0])
        return cls(base, anomalies.centre, weights[:, :size] @ projection.T, bends, ceiling)


def refuse_unless_linear(members: list[Any], has_ceiling: bool) -> None:
    if not all(isinstance(member, LinearModule) for member in members):
        raise InputError(
            "This run's index is a network, or code of your own. A term sheet is a formula that a third party can "
            "recompute by hand or in a spreadsheet, and a network has none. Train with predictor=covers, linear or "
            "regional; diffins pay still works out this run's payouts."
        )
    if len(members) > 1 and has_ceiling:
        raise InputError(
            "This run's index is the mean of several that each level off, which no one formula states. Train it "
            "without predictor.bags, or without predictor.ceiling."
        )


@exactly_over_zones
def _weights_by_site(level: Any, context: dict[str, Any], *, module: LinearModule) -> Any:
    return jax.vmap(module.weights_at, axis_size=len(level))(context)
