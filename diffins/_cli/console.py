"""What a command shows: progress on standard error, results on standard output."""

import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 600.0


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar on a terminal. A log gets only a rare sign of life."""
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("preparing", total=None)

        def show(label: str, done: int, total: int) -> None:
            bar.update(task, description=label, completed=done, total=total)
            bar.tasks[0].finished_time = None  # one clock for the whole run

        yield show


def _log_lines() -> Callable[[str, int, int], None]:
    started = last_time = time.monotonic()

    def show(label: str, done: int, total: int) -> None:
        nonlocal last_time
        if (now := time.monotonic()) - last_time > _SECONDS_BETWEEN_LINES:
            last_time = now
            # One write, as print would let another fold's line in before the line break.
            sys.stderr.write(f"Still at work after {(now - started) / 60:.0f} minutes, on {label.partition(',')[0]}.\n")

    return show


def show_lines(tables: dict[str, pd.DataFrame]) -> None:
    if "lines" in tables:
        print("\nThe lines' capital, in the unit of their exposure:\n")
        show_table(tables["lines"])


def show_table(table: pd.DataFrame, index: bool = False) -> None:
    print(table.to_string(index=index, float_format=_rounded, na_rep="-"))


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def show_sweep(rows: pd.DataFrame, heading: str, keys: list[str]) -> None:
    print(*rows.get("caveat", pd.Series()).dropna().unique(), heading, sep="\n\n")
    figures = rows.filter(regex="^(rank|lead|common)|_(objective|risk_reduction|mean_premium|loss_ratio)$")
    show_table(rows[[*keys, *figures]])


def new_folder(kind: str) -> Path:
    """A name under checkpoints/ that a run started in the same second will not pick too."""
    return Path("checkpoints", f"{datetime.now():%Y-%m-%d_%H%M%S}_{kind}_{secrets.token_hex(2)}")
