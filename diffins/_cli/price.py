"""diffins price"""

from typing import Any

from .._common.errors import InputError
from .._settings import Data
from .arguments import Arguments
from .train import train


def run(arguments: Arguments) -> None:
    overwrite, (sheet, *paths) = arguments.switch("overwrite"), arguments.paths
    for word in (word for word in arguments.overrides if word.startswith(("method=", "sheet="))):
        raise InputError(f"diffins price does not take {word}. To change a sheet, use diffins train with sheet=.")
    arguments.paths = paths

    def tables(data: Data) -> tuple[Any, Any]:
        """Dated weather may be several tables of any kind, so the outcomes are told by their columns."""
        from .._reading.table.opening import is_dated_weather

        others = [path for path in paths[1:] if not is_dated_weather(path, data)]
        if len(others) == len(paths) - 1:
            return arguments.tables()[::-1]
        return others or None, [path for path in paths if path not in others]

    arguments.overrides += ["method=as_written", f"sheet={sheet}"]
    train(arguments, overwrite, False, "price", tables)
