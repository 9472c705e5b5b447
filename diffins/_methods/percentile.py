"""What practitioners often sell: a least-squares index under a ramp between two percentiles, with no training."""

from typing import ClassVar

from .._data.panel import Panel
from .._model.design import Design
from .._model.problem import Problem
from .._model.ramp import Ramp
from .._model.sheet.starts import of_covers
from .._runtime.tracker import Tracker
from .base import AbstractMethod
from .learned import first_fit, least_squares_index
from .sheets.pricing import at_percentiles


class PercentileMethod(AbstractMethod):
    name: str = "percentile"

    # It pays about one season in three, and in full one in twelve. Trained contracts have limits of about this size.
    ramp: ClassVar[Ramp] = Ramp(0.68, 0.92, 1.5)

    makes_sheets: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return "The percentile ramp"

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        index = least_squares_index(panel, problem, first_fit(panel, problem, tracker), tracker)
        contracts = self.ramp.contracts(panel, problem, index.predict(panel.weather), panel.losses.deviation)
        return Design(index, contracts, panel.zone_of_site)

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        covers = self.covers_for(panel.tested, problem, tracker)
        return at_percentiles(panel, problem, of_covers(covers, len(panel.sites)))

    def unsupported(self, problem: Problem) -> list[str]:
        of_sheets = ["sheet="] * (problem.sheet is not None)
        of_sheets += ["a sheet on a pretrained index"] * bool(problem.is_sheet and not problem.predictor.needs_outcomes)
        return super().unsupported(problem) + self.several_pieces(problem) + of_sheets
