"""Sorting a command's words into paths, flags and overrides."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .usage import COMMANDS

_OVERRIDE = re.compile(r"[+~]*[A-Za-z_][\w.@/]*=")
_SHORT = {"--multirun": "-m", "-c": "--cfg", "-cn": "--config-name", "-cd": "--config-dir", "-cp": "--config-path"}
_CHOICES = {
    "--cfg": ["job", "hydra", "all"],
    "--info": ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"],
}


@dataclass
class Arguments:
    paths: list[str] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)
    out: str | None = None

    def tables(self) -> tuple[Any, Any]:
        """TABLE and WEATHER. A shell may have made many paths of a pattern in either."""
        if len(self.paths) <= 2:
            return (*self.paths, None, None)[0], (*self.paths, None, None)[1]
        from .._reading.table.opening import outcomes_and_weather

        return outcomes_and_weather(self.paths)

    def value_of(self, key: str) -> str | None:
        values = [word.partition("=")[2] for word in self.overrides if word.lstrip("+").startswith(f"{key}=")]
        return values[-1] if values else None

    def take(self, key: str) -> str | None:
        """Take a key out of the overrides."""
        value = self.value_of(key)
        self.overrides = [word for word in self.overrides if not word.lstrip("+").startswith(f"{key}=")]
        return value

    def take_device(self) -> dict[str, str]:
        """The `compute` of a command that only opens a run."""
        device = self.take("compute.device")
        return {} if device is None else {"device": device}

    def take_path(self, key: str) -> str | None:
        if (path := self.take(key)) == "":
            raise InputError(f"{key}= is empty. Give it a path, or leave it out.")
        return path and unquoted(path)

    def switch(self, key: str) -> bool:
        value = self.take(key)
        if value is not None and value.lower() not in ("true", "false"):
            raise InputError(f"{key}={value} is refused: write true or false.")
        return (value or "").lower() == "true"

    def refuse_the_rest(self, command: str, takes_out: bool = False) -> None:
        if self.overrides or (self.out and not takes_out):
            word = self.overrides[0] if self.overrides else "out="
            raise InputError(f"diffins {command} does not take {word}. See 'diffins {command} --help'.")


def unquoted(text: str) -> str:
    return re.sub(r"""^(['"])(.*)\1$""", r"\2", text)


class Shown(Exception):
    """The command was only to print its settings, and has."""


def parse(name: str, words: list[str]) -> Arguments:
    command, arguments, remaining = COMMANDS[name], Arguments(), deque(_without_quotes(words))
    while remaining:
        word = remaining.popleft()
        if word.startswith("-") and not _exists(word):
            flag, _, value = word.partition("=")
            if (flag := _SHORT.get(flag, flag)) not in command.flags:
                raise InputError(f"There is no option {flag}. Settings are key=value; see 'diffins {name} --help'.")
            choices, needs_value = _CHOICES.get(flag, [""]), flag.startswith("--config")
            if not value and remaining and (needs_value or remaining[0] in choices):
                value = remaining.popleft()
            is_allowed = bool(value) if needs_value else value in ("", *choices)
            if not is_allowed:
                raise InputError(f"{word} cannot be used so. See 'diffins {name} --help'.")
            arguments.flags[flag] = value or choices[0]
        elif _OVERRIDE.match(word) and not _exists(word):
            arguments.overrides.append(word)
        else:
            arguments.paths.append(word)
    arguments.out = arguments.take_path("out")
    if "--resolve" in arguments.flags and "--cfg" not in arguments.flags:
        raise InputError("--resolve only changes what --cfg prints. Add that, or leave it out.")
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
