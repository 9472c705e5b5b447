"""What the settings share with the classes that they choose: ranges of values, and a user's own code."""

import dataclasses
import difflib
import functools
import inspect
import pkgutil
import sysconfig
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from annotated_types import Ge, Gt, Le

from .errors import InputError

Share = Annotated[float, Gt(0), Le(1)]
Probability = Annotated[float, Ge(0), Le(1)]
Positive = Annotated[float, Gt(0)]
NonNegative = Annotated[float, Ge(0)]
Count = Annotated[int, Ge(1)]
Auto = Literal["auto"]

TARGET = "_target_"
CUSTOM = "custom"  # the name of a group whose target is given

Kind = TypeVar("Kind")


def recast(source: Any, kind: type[Kind], **changes: Any) -> Kind:
    """Make a dataclass of that `kind` from the attributes that `source` has of its fields."""
    names = [field.name for field in dataclasses.fields(kind) if hasattr(source, field.name)]  # type: ignore[arg-type]
    return kind(**{name: getattr(source, name) for name in names} | changes)


def unknown_key(key: str, known: list[str]) -> str:
    parent, dot, name = key.rpartition(".")
    close = difflib.get_close_matches(name, known, n=1)
    remedy = f"Did you mean {parent}{dot}{close[0]}?" if close else f"Use one of: {', '.join(known)}."
    return f"There is no setting {key}. {remedy}"


@dataclasses.dataclass(frozen=True)
class NotLoaded:
    """A target that only a run's files name. Importing it would let whoever wrote them run code here."""

    path: str


@dataclasses.dataclass(frozen=True, eq=False)
class UsersCode:
    """A predictor, objective, method or optimiser of the user's own."""

    section: str
    target: Any  # an import path, or the object
    options: dict[str, Any]  # the group's keys that are meant for it
    other_keys: tuple[str, ...]  # those that diffins reads itself

    def __eq__(self, other: object) -> bool:
        """Compare what was loaded, so that code which is defined again under its old name is compiled again."""
        return isinstance(other, UsersCode) and self._compared() == other._compared()

    def _compared(self) -> tuple:
        with suppress(InputError):  # JAX could not pass that on from a comparison
            return self.loaded, self.options
        return self.target, self.options

    def __hash__(self) -> int:
        return hash(self.path)  # the options may be lists

    @property
    def path(self) -> str:
        target = self.target.func if isinstance(self.target, functools.partial) else self.target
        if isinstance(target, str | NotLoaded):
            return target if isinstance(target, str) else target.path
        named = target if hasattr(target, "__qualname__") else type(target)
        return f"{named.__module__}.{named.__qualname__}"

    @functools.cached_property
    def loaded(self) -> Any:
        key = f"{self.section}.{TARGET}"
        if isinstance(self.target, NotLoaded):
            raise InputError(
                f"This run was trained with your own {self.section} ({self.path}), and a run folder never loads code. "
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

    def arguments(self, **offered: Any) -> dict[str, Any]:
        """Give the options, and whichever of the `offered` values the code asks for by name."""
        parameters = inspect.signature(self.loaded).parameters
        if isinstance(self.loaded, type) and list(parameters) == ["args", "kwargs"]:  # as Flax's metaclass has them
            parameters = inspect.signature(self.loaded.__init__).parameters  # type: ignore[misc]
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            for name in self.options.keys() - parameters.keys():
                raise InputError(unknown_key(f"{self.section}.{name}", [*parameters, *self.other_keys]))
        bound = self.loaded.keywords if isinstance(self.loaded, functools.partial) else {}
        return {name: x for name, x in offered.items() if name in parameters and name not in bound} | self.options


def failure_in_user_code(error: Exception) -> str:
    """The error's first line, and the last place outside any library that it passed through."""
    libraries = (sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"), str(Path(__file__).parent.parent))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f", at line {frames[-1].lineno} of {frames[-1].filename}" if frames else ""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line}{place}"
