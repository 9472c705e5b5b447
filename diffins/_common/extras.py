"""Libraries that only some users install."""

import importlib
from types import ModuleType

from .errors import InputError


def from_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {error.name or module}, which is not installed. Install diffins with its [{extra}] extra, as "
            f"in: pip install '.[{extra}]'"
        ) from None
