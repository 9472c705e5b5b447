"""The commands that get files to start from: `fetch` and `template`."""

from pathlib import Path

from .._common.errors import InputError
from .._fetching.job import SETS, fetch_with
from .._fetching.settings import Fetch
from .._store.folder import write_whole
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


_TEMPLATES = {path.stem: path for path in sorted((Path(__file__).parent.parent / "templates").glob("*.yaml"))}


def run_template(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    arguments.refuse_the_rest("template", takes_out=True)
    if not arguments.paths:
        print("Copy one of these term sheets with 'diffins template NAME':\n")
        for name, path in _TEMPLATES.items():
            print(f"  {name:<19}{path.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
        return
    if (name := arguments.paths[0]) not in _TEMPLATES:
        raise InputError(f"There is no template {name!r}. Use one of: {', '.join(_TEMPLATES)}.")
    if (out := Path(arguments.out or f"{name}.yaml").expanduser()).exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another out=, or add overwrite=true.")
    write_whole(out, _TEMPLATES[name].read_bytes())
    print(f"Wrote {out}. Edit it, and then give it to 'diffins price', or to 'diffins train' as sheet=.")
