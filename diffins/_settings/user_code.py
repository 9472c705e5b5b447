"""A user's own predictor, objective or optimiser, named by `_target_`."""

import functools
import inspect
import pkgutil
import sysconfig
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydantic
from pydantic import Field, field_serializer

from .._common.errors import InputError
from .group import Section, unknown_key

TARGET = "_target_"
CUSTOM = "custom"  # the name of a group whose target is given


@dataclass(frozen=True)
class NotLoaded:
    """A target that only a run's files name. Importing it would let whoever wrote them run code here."""

    path: str


class Extensible(Section):
    """A group that may hold a target: an import path, or in Python the object. Its other keys are the target's."""

    model_config = pydantic.ConfigDict(extra="allow", serialize_by_alias=True)

    target: Any = Field(default=None, alias="_target_", repr=False)

    @field_serializer("target")
    def _as_path(self, _: Any) -> str | None:
        return self.target_path

    @property
    def target_path(self) -> str | None:
        target = self.target.func if isinstance(self.target, functools.partial) else self.target
        if target is None or isinstance(target, str):
            return target
        if isinstance(target, NotLoaded):
            return target.path
        named = target if hasattr(target, "__qualname__") else type(target)
        return f"{named.__module__}.{named.__qualname__}"

    @property
    def is_loadable(self) -> bool:
        return self.target is not None and not isinstance(self.target, NotLoaded)

    def loaded_target(self) -> Any:
        key = f"{self.section}.{TARGET}"
        if not self.is_loadable:
            trained = f" ({self.target_path})" if self.target else ""
            raise InputError(
                f"This run was trained with your own {self.section}{trained}, and a run folder never loads code. "
                f"Give it again: add {key}=MODULE.NAME, or in Python use diffins.load(folder, {self.section}=...)."
            )
        if not isinstance(self.target, str):
            return self.target
        try:
            return pkgutil.resolve_name(self.target)
        except Exception as error:  # importing runs the user's module, which may raise anything
            raise InputError(
                f"{key}={self.target} cannot be imported ({type(error).__name__}: {error}). Write it as MODULE.NAME, "
                "for a module that is installed, on PYTHONPATH or in the current folder."
            ) from error

    def arguments_for(self, function: Callable, **offered: Any) -> dict[str, Any]:
        """The group's own keys, and whichever of the `offered` values `function` asks for by name."""
        parameters = inspect.signature(function).parameters
        options = self.model_extra or {}
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            for name in options.keys() - parameters.keys():
                raise InputError(unknown_key(self.prefix() + name, [*parameters, *self.known_keys()]))
        bound = function.keywords if isinstance(function, functools.partial) else {}
        return {name: value for name, value in offered.items() if name in parameters and name not in bound} | options


def failure_in_user_code(error: Exception) -> str:
    """The error's first line, and the last place outside any library that it passed through."""
    libraries = (sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"), str(Path(__file__).parent.parent))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f", at line {frames[-1].lineno} of {frames[-1].filename}" if frames else ""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line}{place}"
