"""How diffins tells of trouble: its exceptions, and notes on what it put up with."""

import logging
from collections.abc import Iterable


class DiffinsError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(DiffinsError, ValueError):
    """A table, a setting or a run folder cannot be used as given."""


class SolveError(DiffinsError, RuntimeError):
    """Training diverged or a solver failed, so there is no contract."""


def announce(notes: Iterable[str]) -> None:
    for note in notes:
        logging.getLogger("diffins").warning(note)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
