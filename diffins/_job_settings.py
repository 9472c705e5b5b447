"""The settings of a whole job, with every choice built."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import equinox as eqx
import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from ._common.errors import InputError
from ._data.panel import Panel
from ._data.splits import held_out_folds
from ._methods.base import AbstractMethod
from ._model.family import Family
from ._model.objectives import OBJECTIVES
from ._model.predictors import PREDICTORS
from ._model.predictors.base import EarlierRun
from ._model.pricing import PRICING_RULES
from ._model.problem import Problem
from ._model.sheet.given import GivenSheet
from ._settings import CUSTOM, TARGET, MethodSettings, Schema

METHODS = Family(AbstractMethod, f"{__package__}._methods")
FAMILIES: dict[str, Family] = {
    "predictor": PREDICTORS,
    "method": METHODS,
    "objective": OBJECTIVES,
    "pricing": PRICING_RULES,
}


class Method(MethodSettings):
    """How the predictor and the contracts are found."""

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**METHODS.build(values).values())


class Settings(Problem, Schema):
    method: Annotated[SerializeAsAny[AbstractMethod], BeforeValidator(METHODS.build)] = Field(
        default_factory=lambda: METHODS.build({})
    )

    @model_validator(mode="after")
    def _compared_methods_exist(self) -> Self:
        for name in self.compare.methods:
            METHODS.named(name)
        if CUSTOM in (*self.compare.methods, self.method.name) and self.method.target is None:
            raise InputError("A method of your own needs its function. Add method._target_=MODULE.NAME.")
        return self

    def with_method(self, name: str) -> Self:
        if name == self.method.name:
            return self
        return self.replace(method=({} if self.method.name == CUSTOM else self.method.values()) | {"name": name})

    @property
    def compared_methods(self) -> list[str]:
        """A user's own always joins them."""
        return list(dict.fromkeys([*self.compare.methods, *[CUSTOM] * (self.method.name == CUSTOM)]))

    def caveat(self, panel: Panel) -> str | None:
        """Why the held-out figures may not be held out. It is shown before them, wherever they appear."""
        scored = np.any(
            [np.zeros(len(panel.periods)), *(fold.test for fold in held_out_folds(panel, self.evaluate))], 0
        )
        if isinstance(self.sheet, GivenSheet) and (caveat := self.sheet.caveat(panel, scored)):
            return caveat
        if isinstance(self.predictor.from_run, EarlierRun):
            return self.predictor.from_run.caveat(panel, scored)
        if isinstance(self.predictor.target, eqx.Module) and self.optimizer.least_squares_steps == 0:
            return (
                "diffins cannot know what the given module was trained on. If it saw these same periods, its figures "
                "are not held out. Give its training as `method`, or name only later periods in evaluate.test."
            )
        return self.predictor.caveat(panel, scored)

    def at(self, values: Mapping[str, Any]) -> Self:
        """With values changed under their dotted keys."""
        settings = self
        for key, value in values.items():
            group, _, name = key.partition(".")
            settings = settings.replace(**{group: getattr(settings, group).replace(**{name: value}) if name else value})
        return settings

    def as_the_method_requires(self, notes: list[str]) -> Self:
        changes = {key: value for key, value in self.method.requirements().items() if self.flat()[key] != value}
        # No note is needed for what was left to diffins, or for a limit that the method has no means to keep.
        overruled = {key: value for key, value in changes.items() if self.flat()[key] != "auto" and value is not None}
        words = ", ".join(f"{key}={str(value).lower()}" for key, value in overruled.items())
        notes += [f"{self.method.label} is the published model, so it has {words}."] * bool(overruled)
        return self.at(changes)


def idle_settings(alternatives: Sequence[Settings]) -> list[str]:
    """A note for each changed setting that acts in none of the alternatives."""
    found = [_idle(settings) for settings in alternatives]
    return [
        f"{key} has no effect here: it needs {need}." for key, need in found[0].items() if all(key in f for f in found)
    ]


def _idle(settings: Settings) -> dict[str, str]:
    usual, idle = Settings().flat(), {}
    for key, value in settings.flat().items():
        group, _, name = key.partition(".")
        if value in (usual.get(key), settings.method.requirements().get(key, usual.get(key))) or (
            name == TARGET and group in FAMILIES
        ):
            continue
        chosen = getattr(settings, group)
        if group in FAMILIES and chosen.name != CUSTOM and name not in chosen.known_keys():
            idle[key] = f"{group}={' or '.join(FAMILIES[group].owners(name))}"
        elif key in settings.method.unused(settings):
            users = [
                each for each in METHODS.members if each != CUSTOM and key not in METHODS.build(each).unused(settings)
            ]
            idle[key.removesuffix(".name")] = f"method={' or '.join(users)}" if users else "another predictor"
    if settings.evaluate.test and settings.evaluate.folds != usual["evaluate.folds"]:
        idle["evaluate.folds"] = "evaluate.test=[]"
    if settings.data.trend != "auto" and not settings.data.crop_yield:
        idle["data.trend"] = "data.crop_yield"
    return idle
