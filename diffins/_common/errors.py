"""How diffins tells of trouble: its exceptions, and notes on what it put up with."""

import importlib
import logging
from collections.abc import Iterable
from types import ModuleType


class DiffinsError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(DiffinsError, ValueError):
    """A table, a setting or a run folder cannot be used as given."""


class SolveError(DiffinsError, RuntimeError):
    """Training diverged or a solver failed, so there is no contract."""


class Serious(str):
    """A note that speaks against selling the contracts as they are."""


class Minor(str):
    """A note that only tells what was done. The command `train` leaves it to the report."""


def ranked(notes: Iterable[str]) -> list[str]:
    return sorted(notes, key=lambda note: isinstance(note, Minor) - isinstance(note, Serious))


def announce(notes: Iterable[str]) -> None:
    for note in ranked(notes):
        logging.getLogger("diffins").warning(note)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def how_to_install(extra: str) -> str:
    return f"Install diffins with its [{extra}] extra, as in: pip install '.[{extra}]'"


def from_extra(module: str, extra: str, subject: str = "This") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{subject} needs {error.name or module}, which is missing. {how_to_install(extra)}") from None
