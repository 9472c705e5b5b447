"""Libraries that only some users install."""

import importlib
from types import ModuleType

from .errors import InputError


def from_extra(module: str, extra: str, subject: str = "This") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{subject} needs {error.name or module}, which is missing. Install diffins with its [{extra}] extra, "
            f"as in: pip install '.[{extra}]'"
        ) from None
