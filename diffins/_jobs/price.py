"""Pricing a term sheet as it is written."""

import os
from typing import Any

from .._reading.table import Source
from .run import Run
from .train import train

AS_WRITTEN = "as_written"


def price(sheet: str | os.PathLike | Run, weather: Source, outcomes: Source | None = None, **arguments: Any) -> Run:
    """The history, burn cost, capital and premium of a sheet's file, or of a run's sheet. No term is changed.

    With `outcomes`, it is also scored as a trained contract is. The other arguments are those of `train`.
    """
    return train(outcomes, weather, sheet=sheet, method=AS_WRITTEN, **arguments)
