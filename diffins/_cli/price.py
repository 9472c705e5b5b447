"""diffins price"""

from .._common.errors import InputError
from .arguments import Arguments
from .train import train


def run(arguments: Arguments) -> None:
    overwrite, (sheet, *paths) = arguments.switch("overwrite"), arguments.paths
    for word in (word for word in arguments.overrides if word.startswith(("method=", "sheet="))):
        raise InputError(f"diffins price does not take {word}. To change a sheet, use diffins train with sheet=.")
    arguments.paths = paths
    arguments.overrides += ["method=as_written", f"sheet={sheet}"]
    train(arguments, overwrite, False, "price", lambda: arguments.tables()[::-1])
