"""diffins report"""

from pathlib import Path

from .._report import render
from .._store.folder import REPORT, Contents, write_whole
from .arguments import Arguments


def run(arguments: Arguments) -> None:
    arguments.refuse_the_rest("report")
    folder = Path(arguments.paths[0]).expanduser()
    write_whole(folder / REPORT, render(Contents(folder).verified()))
    print(f"Wrote {folder / REPORT}.")
