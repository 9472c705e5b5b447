"""The insurer's side: pooling, reinsurance and solvency, after Porth (2011)."""

import os
from contextlib import nullcontext
from typing import Any

import pandas as pd

from .._common.errors import announce
from .._data.table import Source, source_name
from .._settings import PoolSettings
from .._store import Run
from .._store.study import publish
from .._store.workspace import claim
from .sources import book_of
from .study import Outcome, study


def pool(
    claims: Source | Run, *, out: str | os.PathLike | None = None, overwrite: bool = False, **settings: Any
) -> dict[str, pd.DataFrame]:
    """Simulate nine ways to pool and reinsure a table of claims, or a run's payouts.

    `settings` are `data`, `pool` and `seed`.
    It returns the tables `models`, `regions`, `fits`, `cession` and `years`.
    """
    chosen = PoolSettings(**settings)
    with nullcontext() if out is None else claim(out, overwrite, kind="study") as workspace:
        result = pool_study(claims, chosen).study
        announce(result.remarks)
        if workspace:
            publish(result, chosen, workspace)
    return {part.name: part.rows for part in result.tables}


def pool_study(claims: Source | Run, settings: PoolSettings) -> Outcome:
    notes: list[str] = []
    title = f"Pooling and reinsurance of {'a run' if isinstance(claims, Run) else source_name(claims)}"
    return study(book_of(claims, settings, notes), settings.pool, settings.seed, title, notes)
