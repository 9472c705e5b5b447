"""diffins reproduce"""

import importlib

from .._common.errors import InputError
from .arguments import Arguments
from .config import plain_settings

_PAPERS = {"velarde": None, "fan": "county yields and monthly weather", "wang": None, "porth": "crop insurance claims"}


def run(arguments: Arguments) -> None:
    name, table = arguments.paths[0], arguments.paths[1:] or None
    if name not in _PAPERS:
        raise InputError(f"There is no paper {name!r}. Use one of: {', '.join(_PAPERS)}.")
    if (table is None) != (_PAPERS[name] is None):
        needs = f"needs a TABLE of {_PAPERS[name]}" if _PAPERS[name] else "takes no table"
        raise InputError(f"diffins reproduce {name} {needs}.")
    from .._jobs.output import output
    from .._runtime.tracker import Tracker
    from .console import new_folder, progress, show_table

    overwrite, paper = arguments.switch("overwrite"), importlib.import_module(f".._jobs.reproduce.{name}", __package__)
    options = paper.OPTIONS(**plain_settings(arguments, paper.OPTIONS()))
    out = arguments.out or new_folder(name)
    with output(out, "study", overwrite) as result:
        with progress() as show:
            study = paper.reproduce(*([table] if table else []), options, Tracker(on_progress=show))
        result.publish(study.files(options))
    print(study.title)
    for part in study.tables:
        print(f"\n{part.caption}")
        show_table(part.rows)
    print("", *study.remarks, f"\nWrote {out}.", sep="\n")
