"""Sorting a command's words into paths, flags and overrides."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .usage import COMMANDS

_OVERRIDE = re.compile(r"[+~]*[A-Za-z_][\w.@/]*=")


@dataclass
class Arguments:
    paths: list[str] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)
    out: str | None = None  # kept from Hydra, whose grammar rejects ordinary paths

    def tables(self) -> tuple[Any, Any]:
        """TABLE and WEATHER. A shell may have made many paths of a pattern in either."""
        if len(self.paths) <= 2:
            return (*self.paths, None, None)[0], (*self.paths, None, None)[1]
        from .._reading.table.opening import outcomes_and_weather

        return outcomes_and_weather(self.paths)

    def value_of(self, key: str) -> str | None:
        values = [word.partition("=")[2] for word in self.overrides if word.startswith(f"{key}=")]
        return values[-1] if values else None

    def take(self, key: str) -> str | None:
        """Take a key out of the overrides."""
        value = self.value_of(key)
        self.overrides = [word for word in self.overrides if not word.startswith(f"{key}=")]
        return value

    def take_device(self) -> dict[str, str]:
        """The `compute` of a command that only opens a run."""
        device = self.take("compute.device")
        return {} if device is None else {"device": device}

    def take_path(self, key: str) -> str | None:
        if (path := self.take(key)) == "":
            raise InputError(f"{key}= is empty. Give it a path, or leave it out.")
        return path and re.sub(r"""^(['"])(.*)\1$""", r"\2", path)

    def switch(self, key: str) -> bool:
        value = self.take(key)
        if value is not None and value.lower() not in ("true", "false"):
            raise InputError(f"{key}={value} is refused: write true or false.")
        return (value or "").lower() == "true"

    def refuse_the_rest(self, command: str) -> None:
        if self.overrides or self.out:
            word = self.overrides[0] if self.overrides else "out="
            raise InputError(f"diffins {command} does not take {word}. See 'diffins {command} --help'.")


def parse(name: str, words: list[str]) -> Arguments:
    command, arguments, remaining = COMMANDS[name], Arguments(), _without_quotes(words)
    for word in remaining:
        if word.startswith("-") and not _exists(word):
            flag, _, value = ("-m" if word == "--multirun" else word).partition("=")
            if flag not in command.flags:
                raise InputError(f"There is no option {flag}. Settings are key=value; see 'diffins {name} --help'.")
            arguments.flags[flag] = value or (next(remaining, "") if flag.startswith("--config") else "")
        elif word.startswith("out="):
            arguments.out = re.sub(r"""^(['"])(.*)\1$""", r"\2", word.removeprefix("out="))
            if not arguments.out:
                raise InputError("out= is empty. Give it a path, or leave it out.")
        elif _OVERRIDE.match(word) and not _exists(word):
            arguments.overrides.append(word)
        else:
            arguments.paths.append(word)
    if len(arguments.paths) not in command.paths:
        given = ", ".join(map(repr, arguments.paths)) or "none"
        raise InputError(f"The usage is 'diffins {name} {command.syntax}', but the paths given are: {given}.")
    return arguments


def _without_quotes(words: list[str]) -> Iterator[str]:
    """cmd.exe knows no single quotes. It passes them on, and cuts the text between them at each space."""
    position = 0
    while position < len(words):
        word, end = words[position], position
        if word.startswith("'") and not _exists(word):
            end = next((n for n in range(position, len(words)) if words[n].endswith("'")), position)
            word = re.sub(r"^'(.*)'$", r"\1", " ".join(words[position : end + 1]))
        yield word
        position = end + 1


def _exists(word: str) -> bool:
    try:
        return Path(word).exists()
    except OSError:  # a long list of features is too long for a file name
        return False
