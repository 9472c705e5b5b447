"""The classes that a group of settings chooses between, which are found in the files of a package."""

import importlib
import pkgutil
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import jax

from .._common.errors import InputError
from .._settings import CUSTOM, TARGET, Choice, unknown_key

Member = TypeVar("Member", bound=Choice)


@dataclass(frozen=True)
class Family(Generic[Member]):
    base: type[Member]
    package: str

    @cached_property
    def members(self) -> dict[str, type[Member]]:
        """Every subclass that the package's modules define, under the default of its `name`."""
        found = {}
        for entry in pkgutil.iter_modules(importlib.import_module(self.package).__path__):
            if entry.ispkg:
                continue
            module = importlib.import_module(f"{self.package}.{entry.name}")
            for value in vars(module).values():
                defined_here = isinstance(value, type) and value.__module__ == module.__name__
                if defined_here and issubclass(value, self.base) and "name" in vars(value).get("__annotations__", {}):
                    found[value.model_fields["name"].default] = value
        return dict(sorted(found.items()))

    def named(self, name: Any) -> type[Member]:
        if not isinstance(name, str) or name not in self.members:
            built_in = ", ".join(other for other in self.members if other != CUSTOM)
            raise InputError(f"There is no {self.base.section}={name}. Use one of: {built_in}.")
        return self.members[name]

    def owners(self, key: str) -> list[str]:
        """The names of the classes that have this key."""
        return [name for name, member in self.members.items() if key in member.known_keys()]

    def build(self, value: Any) -> Member:
        """The chosen class. It carries the other classes' keys along, so that one config serves a sweep over them."""
        values = self.base.as_values(value)
        name = values.get("name", self.base.model_fields["name"].default)
        chosen = self.named(name)
        if name == CUSTOM:  # any further key is for the user's code to take or refuse
            return chosen(**values)
        others: dict[str, Any] = {}
        for member in self.members.values():
            own = [key for key in member.known_keys() if key not in chosen.known_keys()]
            checked = member(**{key: values[key] for key in own if key in values})
            others |= {key: getattr(checked, key) for key in own}
        for key in values.keys() - others.keys() - set(chosen.known_keys()):
            known = [other for other in (*chosen.known_keys(), *others) if other != TARGET]
            raise InputError(unknown_key(self.base.prefix() + key, known))
        return chosen(**values | others)


def register_as_pytree(member: type[Choice]) -> None:
    """Let a class's float settings be traced, so that changing one never recompiles, and `vmap` can sweep it."""

    def flatten(group: Choice) -> tuple[list, tuple]:
        static = {name: getattr(group, name) for name in member.model_fields}
        traced = {name: static.pop(name) for name in sorted(static) if _is_number(static[name])}
        options = group.model_extra if group.name == CUSTOM else None
        return list(traced.values()), (tuple(traced), _Static((options or {}) | static))

    def unflatten(structure: tuple, leaves: Any) -> Choice:
        names, static = structure
        return member.model_construct(**static.values, **dict(zip(names, leaves, strict=True)))

    jax.tree_util.register_pytree_node(member, flatten, unflatten)


def _is_number(value: Any) -> bool:
    """True too for what JAX puts in a float's place: an array, a tracer or a placeholder."""
    return not (value is None or isinstance(value, str | int | tuple) or callable(value))


@dataclass(frozen=True)
class _Static:
    values: dict[str, Any]

    def __hash__(self) -> int:
        return hash(tuple(self.values))  # a user's options may be lists; equality tells them apart
