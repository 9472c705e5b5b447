"""The command line of a script whose parts each print a table from a folder of data."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path


def run_parts(description: str | None, *parts: Callable[[Path], None]) -> None:
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=by_name, default=list(by_name))
    options = parser.parse_args()
    logging.getLogger("diffins").setLevel(logging.ERROR)
    for name in options.parts:
        by_name[name](options.folder)
