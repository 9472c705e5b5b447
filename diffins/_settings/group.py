"""What all groups of settings share: their types, their errors, and a user's code that `_target_` names."""

import difflib
import functools
import inspect
import pkgutil
import sysconfig
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
import yaml
from pydantic import BeforeValidator, Field, field_serializer

from .._common.errors import InputError


def as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


Names = Annotated[tuple[str, ...], BeforeValidator(as_tuple)]
Share = Annotated[float, Field(gt=0, le=1)]
Probability = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Auto = Literal["auto"]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Group(pydantic.BaseModel):
    """A group of settings: immutable, and checked when it is made."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(_explain(type(self), error.errors()[0])) from None

    def values(self) -> dict[str, Any]:
        """Under the keys that the constructor takes."""
        own = {field.alias or name: getattr(self, name) for name, field in type(self).model_fields.items()}
        return own | (self.model_extra or {})

    def replace(self, **changes: Any) -> Self:
        return type(self)(**self.values() | changes)

    @classmethod
    def prefix(cls) -> str:
        return ""

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    def to_yaml(self) -> str:
        return yaml.safe_dump(self.model_dump(mode="json"), sort_keys=False, allow_unicode=True)

    def flat(self) -> dict[str, Any]:
        """Every value as JSON, under its dotted key."""
        flat: dict[str, Any] = {}
        for name, value in self.model_dump(mode="json").items():
            flat |= {f"{name}.{key}": part for key, part in value.items()} if isinstance(value, dict) else {name: value}
        return flat


class Section(Group):
    """A group whose keys are written under its name."""

    section: ClassVar[str] = ""  # by default, the name of the class

    @classmethod
    def prefix(cls) -> str:
        return f"{cls.section or cls.__name__.lower()}."


class Reading(Group):
    """How to read a file that does not say."""

    missing: Names = ()
    trace: Names = ()
    flags: Names = ()
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool | None = None
    sheet: str | None = None

    @classmethod
    def prefix(cls) -> str:
        return "data."


def _explain(group: type[Group], problem: Any) -> str:
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    name = str(problem["loc"][0])
    key = group.prefix() + name
    if problem["type"] == "extra_forbidden":
        return unknown_key(key, group.known_keys())
    hint = ""
    if problem["type"].startswith("less_than") and problem["ctx"].get("le", problem["ctx"].get("lt")) == 1:
        hint = " It is a share: write 0.2 for 20%."
    return f"{key}={problem['input']!r} is refused: {problem['msg'].replace('Input', 'it', 1)}.{hint}"


def unknown_key(key: str, known: list[str]) -> str:
    parent, dot, name = key.rpartition(".")
    close = difflib.get_close_matches(name, known, n=1)
    remedy = f"Did you mean {parent}{dot}{close[0]}?" if close else f"Use one of: {', '.join(known)}."
    return f"There is no setting {key}. {remedy}"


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
