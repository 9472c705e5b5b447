"""A least-squares predictor, then the contracts by gradient descent."""

from typing import ClassVar

from .learned import LearnedMethod


class TwoStage(LearnedMethod):
    name: str = "two_stage"

    trains_predictor: ClassVar[bool] = False
