"""Libraries that only some users install."""

import importlib
from types import ModuleType

from .errors import InputError


def how_to_install(extra: str) -> str:
    return f"Install diffins with its [{extra}] extra, as in: pip install '.[{extra}]'"


def from_extra(module: str, extra: str, subject: str = "This") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{subject} needs {error.name or module}, which is missing. {how_to_install(extra)}") from None
