"""The risk measures that a design can minimise."""

from typing import Any

from ..._settings import ObjectiveSettings
from ..family import Family
from .base import AbstractObjective, NetLosses

__all__ = ["OBJECTIVES", "AbstractObjective", "NetLosses", "Objective"]

OBJECTIVES = Family(AbstractObjective, __name__)


class Objective(ObjectiveSettings):
    """The risk of a zone's net loss, and how the zones' risks combine."""

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**OBJECTIVES.build(values).values())
