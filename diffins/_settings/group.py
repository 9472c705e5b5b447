"""What all groups of settings share: their checks, and their errors."""

import os
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
import yaml
from pydantic import BeforeValidator, Field, PlainSerializer, field_serializer

from .._common.errors import InputError
from .._common.options import NotLoaded, UsersCode, unknown_key


def as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def name_of_source(source: Any) -> str | list | None:
    """Give the name of a table or a run, or of whatever a job has opened there."""
    if isinstance(source, list | tuple):
        return list(map(name_of_source, source))
    folder = "DataFrame" if hasattr(source, "columns") else getattr(source, "folder", source)
    return None if source is None else "a run that was not saved" if folder is None else str(path_as_text(folder))


def path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Named = Annotated[Any, PlainSerializer(name_of_source, when_used="json")]  # a config holds only its name
Names = Annotated[tuple[str, ...], BeforeValidator(as_tuple)]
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
        """Give the values under the keys that the constructor takes."""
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


class Reading(Section):
    """How to read a file that does not say."""

    section = "data"

    missing: Names = ()
    trace: Names = ()
    flags: Names = ()
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool | None = None
    sheet: str | None = None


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


class Extensible(Section):
    """A group that may hold a target: an import path, or in Python the object. Its other keys are the target's."""

    model_config = pydantic.ConfigDict(extra="allow", serialize_by_alias=True)

    target: Any = Field(default=None, alias="_target_", repr=False)

    @field_serializer("target")
    def _as_path(self, _: Any) -> str | None:
        return self.target_path

    @property
    def code(self) -> UsersCode | None:
        keys = tuple(self.known_keys())
        return None if self.target is None else UsersCode(self.section, self.target, self.model_extra or {}, keys)

    @property
    def target_path(self) -> str | None:
        return self.code.path if self.code else None

    @property
    def is_loadable(self) -> bool:
        return self.target is not None and not isinstance(self.target, NotLoaded)
