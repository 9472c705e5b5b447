"""What every method provides."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar

import equinox as eqx

from .._common.errors import InputError
from .._common.options import TARGET
from .._common.tracker import QUIET, Tracker
from .._data.panel import Panel
from .._model import Design, Problem
from .._model.covers.search import CoverSearch, TrainingSet
from .._model.covers.smooth import CoverDraft
from .._model.covers.written import Covers, perils_of

# What the published methods price on: the periods that have outcomes, and nothing else.
OBSERVED_PRICES = {"pricing.scenarios": 0, "data.extra_weather": False}


def keys_of(problem: Problem, group: str) -> set[str]:
    """Name the settings that a part of the problem was made from."""
    part = getattr(problem, group)
    options = part.code.options if getattr(part, "code", None) else ()
    return {f"{group}.{key}" for key in ("name", TARGET, *options, *(field.name for field in fields(part)))}


class AbstractMethod(eqx.Module):
    """A subclass needs a `name` and `fit`."""

    name: ClassVar[str]
    needs_outcomes: ClassVar[bool] = True
    # Whether it may change the terms of a sheet that is given.
    alters_sheets: ClassVar[bool] = True
    # Whether a comparison should run it on only a sample of a large panel's zones.
    slow: ClassVar[bool] = False
    # Whether several of its fits may be under way at once, each in a thread.
    runs_beside_others: ClassVar[bool] = True
    # Whether it has a `sheet_design`.
    makes_sheets: ClassVar[bool] = False

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        """`panel` holds only the periods that the method may see. The design must keep the problem's limits."""
        raise NotImplementedError

    def unsupported(self, problem: Problem) -> list[str]:
        """The problem's settings that this method cannot honour, as `key=value`."""
        return [f"predictor.l1={problem.predictor.l1}"] if problem.predictor.l1 != 0 else []

    def clashes(self, problem: Problem) -> list[str]:
        return self.unsupported(problem) + ["contract.form=sheet"] * (problem.is_sheet and not self.makes_sheets)

    def requirements(self) -> dict[str, Any]:
        """Settings that a published method fixes, under their dotted keys. A job applies them, and says so."""
        return {}

    def unused(self, problem: Problem) -> set[str]:
        """The keys that do nothing under this method."""
        unused = {"contract.withdraw", "contract.limit", "pricing.cross_fit"} | (
            {"contract.pooling"} if problem.contract.pooling != 0 else set()
        )
        if problem.predictor.closed_form and not problem.predictor.trains_networks:
            unused |= {"predictor.bags", "predictor.anchor", *keys_of(problem, "optimizer")}
        return unused

    @property
    def label(self) -> str:
        return f"method={self.name}"

    def design(self, panel: Panel, problem: Problem, tracker: Tracker = QUIET) -> Design:
        self.check(problem)
        problem.predictor.check(panel)
        if problem.is_sheet:
            return self.sheet_design(panel, problem, tracker)
        covers = self.covers_for(panel, problem, tracker)
        return self.fit(panel.with_covers(covers), problem, tracker).with_covers(covers, panel)

    def design_together(self, panel: Panel, problems: Sequence[Problem], tracker: Tracker) -> list[Design]:
        """Design for problems that differ only in real numbers and seeds."""
        return [self.design(panel, problem, tracker) for problem in problems]

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        raise NotImplementedError

    def covers_for(self, panel: Panel, problem: Problem, tracker: Tracker) -> Covers | None:
        """What dated weather adds to the features. `fit` sees them as it does any other."""
        predictor = problem.predictor
        if predictor.from_run is not None:
            return predictor.from_run.index_for(panel).covers
        if panel.layout is None or not predictor.trainable or not predictor.covers:
            return None
        tracker.within("covers").progress(0, 1)
        sample, kept = TrainingSet.of(panel), []
        if chosen := CoverSearch.best(sample, perils_of(panel.layout, problem.contract.perils), predictor.covers):
            draft = CoverDraft.of(sample, chosen, predictor.covers).by_least_squares(sample)
            share = sample.panel.total_exposure / panel.total_exposure
            kept = self.refined(draft, sample.panel, problem.for_share(share), tracker).written(panel)
        return Covers(kept, predictor.covers, with_summaries=not predictor.covers_alone)

    def refined(self, draft: CoverDraft, panel: Panel, problem: Problem, tracker: Tracker) -> CoverDraft:
        return draft

    def check(self, problem: Problem) -> None:
        if clashes := self.clashes(problem):
            raise InputError(f"{self.label} cannot express {', '.join(clashes)}. Leave that out, or use method=joint.")

    @staticmethod
    def several_pieces(problem: Problem) -> list[str]:
        """Name a setting of several pieces, for `unsupported`, in a method that makes single ramps."""
        return [f"contract.pieces={problem.contract.pieces}"] if problem.contract.pieces > 1 else []

    @staticmethod
    def measurements(problem: Problem) -> list[str]:
        """Name an index of measurements, for `unsupported`, in a method that reads the features alone."""
        return [f"predictor={problem.predictor.name}"] * problem.predictor.reads_measurements

    @staticmethod
    def keys_of_the_predictor(problem: Problem) -> set[str]:
        """Name the predictor's keys, for `unused`, in a method that has a regression of its own unless the predictions
        are given.
        """
        keys = keys_of(problem, "predictor") | keys_of(problem, "optimizer")
        keys -= {"predictor.covers", "predictor.from_run"}
        return keys if problem.predictor.trainable and not problem.predictor.covers_alone else keys - {"predictor.name"}

    def refuse_more_than(self, cells: int, panel: Panel) -> None:
        if (size := panel.tally.samples.sum()) > cells:
            raise InputError(
                f"{self.label} would have {size:,} observations, and its limit is method.max_cells={cells}. Raise that "
                "and expect a long wait, take fewer zones, or use method=joint."
            )
