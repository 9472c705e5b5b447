"""diffins report"""

from pathlib import Path

from .._jobs.multirun import opened_for_report
from .._report import render
from .._store.folder import REPORT, write_whole
from .arguments import Arguments


def run(arguments: Arguments) -> None:
    arguments.refuse_the_rest("report")
    folder = Path(arguments.paths[0]).expanduser()
    write_whole(folder / REPORT, render(opened_for_report(folder)))
    print(f"Wrote {folder / REPORT}.")
