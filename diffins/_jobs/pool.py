"""A pool study, from claims or a run to its tables."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from .._common.errors import InputError, announce, listing
from .._paying.payout_tables import USUAL_SEASONS, JointSeasons
from .._pool.book import book_of_runs, book_of_table
from .._pool.study import PoolOutcome, study
from .._reading.table import source_name
from .._report.study_plots import pool_plots
from .._settings import PoolSettings
from .._store.folder import Part
from .._store.run import StoredRun
from .output import output
from .run import LINES, named_lines

Claims = Any  # a `Source` of a table, a run or its folder, or a list of runs


def pool(
    claims: Claims, *, out: str | os.PathLike | None = None, overwrite: bool = False, **settings: Any
) -> dict[str, pd.DataFrame]:
    """Simulate nine ways to pool and reinsure a table of claims, or the payouts of runs.

    Args:
        claims: A table, a `Run`, or a list of runs that are the lines of one book.
        out: A folder to write to. Without one, nothing is written.
        overwrite: Whether an earlier result in that folder may be replaced.
        **settings: The groups `data` and `pool`, and the `seed`.

    Returns:
        The tables `models`, `regions`, `fits`, `cession` and `years`. Several runs have `lines` too.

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


def pool_study(claims: Claims, settings: PoolSettings) -> PoolOutcome:
    notes, lines = list[str](), named_lines(claims if isinstance(claims, list | tuple) else [claims])
    runs = {name: line for name, line in lines.items() if isinstance(line, StoredRun)}
    if 0 < len(runs) < len(lines):
        raise InputError(f"Of {listing(lines)}, only {listing(runs)} are runs. Give runs alone, or tables alone.")
    joint = JointSeasons(runs, USUAL_SEASONS, notes) if len(runs) > 1 else None
    book = book_of_runs(runs, joint, settings, notes) if runs else book_of_table(claims, settings, notes)
    title = f"Pooling and reinsurance of {', '.join(runs) or source_name(claims)}"
    outcome = study(book, settings.pool, settings.seed, title, notes)
    tables = [*outcome.study.tables, *([Part("lines", LINES, joint.capital())] if joint else [])]
    return replace(outcome, study=replace(outcome.study, tables=tables, extra_files=pool_plots(outcome.years)))
