"""Finding a user's own predictor or objective from the command line."""

import sys
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .._settings import TARGET
from .arguments import Arguments


def look_in_current_folder() -> None:
    """As `python` would, but last, so that no file there stands in for a library."""
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)


def take_user_code(arguments: Arguments, *also: str) -> dict[str, Any]:
    """Take the `predictor` and `objective` overrides out, for a command that opens a run."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    given: dict[str, Any] = {}
    for word in list(arguments.overrides):
        group, dot, name = word.lstrip("+").partition("=")[0].partition(".")
        if dot and group in ("predictor", "objective", *also):
            try:
                given.setdefault(group, {})[name] = OverridesParser.create().parse_override(word).value()
            except HydraException:
                raise InputError(f"{word} cannot be parsed. Quote odd text.") from None
            arguments.overrides.remove(word)
    for group, values in given.items():
        if TARGET not in values:
            raise InputError(f"The {group} is fixed by the run. Its settings are taken only beside {group}.{TARGET}.")
        look_in_current_folder()
    return given
