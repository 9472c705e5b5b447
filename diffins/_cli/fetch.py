"""diffins fetch"""

from pathlib import Path

from .._fetching.job import SETS, fetch_with
from .._fetching.settings import Fetch
from .arguments import Arguments
from .config import plain_settings
from .console import progress


def run_fetch(arguments: Arguments) -> None:
    if not arguments.paths:
        print("Fetch one of these with 'diffins fetch NAME out=FOLDER':\n")
        print(*(f"  {name:<13}{kind.summary}" for name, kind in SETS.items()), sep="\n")
        return
    name, *zones = arguments.paths
    overwrite, cache = arguments.switch("overwrite"), arguments.take_path("cache")
    arguments.switch("resume")  # a fetch always resumes, but a stopped command suggests it
    settings = Fetch(**plain_settings(arguments, Fetch), cache=Path(cache) if cache else None)
    with progress() as show:
        summary = fetch_with(name, zones or None, settings, arguments.out, overwrite, show)
    print(summary)
