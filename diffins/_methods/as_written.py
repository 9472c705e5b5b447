"""A term sheet that is given, priced and scored as it stands."""

from typing import ClassVar

from .._common.errors import InputError
from .._data.panel import Panel
from .._model.design import Design
from .._model.problem import Problem
from .._runtime.tracker import Tracker
from .base import AbstractMethod
from .sheets.pricing import priced


class AsWritten(AbstractMethod):
    name: str = "as_written"

    needs_outcomes: ClassVar[bool] = False
    makes_sheets: ClassVar[bool] = True
    alters_sheets: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return "A sheet as it is written"

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        return priced(panel, problem, problem.sheet.on(panel, problem.contract.cap), problem.sheet.quote_factor)

    def requirements(self) -> dict[str, None]:
        return {"pricing.max_premium": None, "pricing.budget": None}

    def unsupported(self, problem: Problem) -> list[str]:
        return ["a contract without sheet="] * (problem.sheet is None)

    def unused(self, problem: Problem) -> set[str]:
        keys = self.keys_of_the_predictor(problem) | {"predictor.covers", *self.requirements()}
        return keys | super().unused(problem)

    def check(self, problem: Problem) -> None:
        if problem.sheet is None:
            raise InputError("method=as_written prices a term sheet. Name its file with sheet=.")
