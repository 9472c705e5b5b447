"""The models that turn features into a predicted loss."""

from typing import Any

from ..._settings import PredictorSettings
from ..family import Family
from .base import AbstractPredictor, FirstFit

__all__ = ["PREDICTORS", "AbstractPredictor", "FirstFit", "Predictor"]

PREDICTORS = Family(AbstractPredictor, __name__)


class Predictor(PredictorSettings):
    """The model that turns features into a predicted loss."""

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**PREDICTORS.build(values).values())

    @property
    def module(self) -> Any:
        """Another spelling of `_target_`."""
        return self.target
