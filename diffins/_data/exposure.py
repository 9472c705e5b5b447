"""The sums insured that are priced, in place of each zone's mean exposure on record."""

from dataclasses import replace

import numpy as np

from .._common.errors import InputError, count, listing
from .._reading.policies import sums_insured
from .._reading.table import Source
from .._runtime import ZoneArray
from .._settings import Data
from .panel import Panel, digest


def with_exposure(panel: Panel, source: Source | None, data: Data, notes: list[str]) -> Panel:
    """Give each zone the same total in every period. Its units keep their shares of that."""
    if source is None:
        return panel
    if isinstance(source, str) and source == "latest":
        wanted = _latest(panel, notes)
    else:
        wanted = sums_insured(source, data, panel.zones, None, notes)

    def with_amounts(by_unit: np.ndarray) -> Panel:
        return replace(panel, amount=ZoneArray(by_unit[..., None] + np.zeros(panel.loss.shape), panel.blocks))

    shares = panel.insured.tally.unit_weight
    priced = with_amounts(shares * (wanted / with_amounts(shares).insured.exposure)[:, None])
    return replace(priced, fingerprint=digest(panel.fingerprint, {"exposure": wanted}))


def _latest(panel: Panel, notes: list[str]) -> np.ndarray:
    if panel.amount is None:
        raise InputError("pricing.exposure=latest needs a column of sums insured. Name it with data.exposure.")
    is_stated = panel.record.observed.host & ~np.isnan(panel.amount.host)
    last = np.max(is_stated.any(axis=1) * np.arange(len(panel.periods)), axis=1)
    if (is_old := last < last.max()).any():
        notes.append(
            f"{count(int(is_old.sum()), 'zone')} lack an exposure for {panel.periods[last.max()]}, and are priced on "
            f"their own last one: {listing(np.array(panel.zones)[is_old])}."
        )
    return np.where(is_stated, panel.amount.host, 0.0).sum(axis=1)[np.arange(len(last)), last]
