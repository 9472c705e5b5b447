"""A pool study, from claims or a run to its tables."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from .._common.errors import announce
from .._pool.book import book_of
from .._pool.study import PoolOutcome, study
from .._reading.table import Source, source_name
from .._report.study_plots import pool_plots
from .._settings import PoolSettings
from .output import output
from .run import Run, stored


def pool(
    claims: Source | Run, *, out: str | os.PathLike | None = None, overwrite: bool = False, **settings: Any
) -> dict[str, pd.DataFrame]:
    """Simulate nine ways to pool and reinsure a table of claims, or a run's payouts.

    Args:
        claims: A table, or a `Run`.
        out: A folder to write to. Without one, nothing is written.
        overwrite: Whether an earlier result in that folder may be replaced.
        **settings: The groups `data` and `pool`, and the `seed`.

    Returns:
        The tables `models`, `regions`, `fits`, `cession` and `years`.

    Example:
        >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
        >>> len(diffins.pool(run)["models"])
        9
    """
    chosen = PoolSettings(**settings)
    with output(out, "study", overwrite) as result:
        found = pool_study(claims, chosen).study
        announce(found.remarks)
        result.publish(found.files(chosen))
    return {part.name: part.rows for part in found.tables}


def pool_study(claims: Source | Run, settings: PoolSettings) -> PoolOutcome:
    notes: list[str] = []
    title = f"Pooling and reinsurance of {'a run' if isinstance(claims, Run) else source_name(claims)}"
    book = book_of(stored(claims) if isinstance(claims, Run) else claims, settings, notes)
    outcome = study(book, settings.pool, settings.seed, title, notes)
    return replace(outcome, study=replace(outcome.study, extra_files=pool_plots(outcome.years)))
