"""diffins template"""

from pathlib import Path

from .._common.errors import InputError
from .._store.folder import write_whole
from .arguments import Arguments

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
