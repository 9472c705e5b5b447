"""From a written sheet to a design whose premiums keep their limits, and the method that does no more."""

from dataclasses import replace
from typing import ClassVar

import jax
import numpy as np

from .._common.errors import InputError, count, listing
from .._common.tracker import Tracker
from .._data.panel import Panel
from .._model import Design, Problem
from .._model.contracts import loss_unit_of
from .._model.projection import projected
from .._model.score import score
from .._model.sheet.sheet import Sheet
from .._model.sheet.smooth import Rounding
from .._model.sheet.starts import drafted, harm_percentiles
from .._runtime import fetch
from .base import AbstractMethod

# The usual way to set a cover by hand: it starts in one season of seven, and is whole in the worst of a hundred.
_STRIKE, _EXIT = 0.85, 0.99
_LIMIT = 3.0  # of each such cover, in loss spreads, where no premium limit lowers it
_MOST_ROUNDS = 60


def priced(panel: Panel, problem: Problem, sheet: Sheet, quote_factor: float = 1.0) -> Design:
    assert panel.layout is not None
    design = sheet.design(panel, quote_factor)
    details = {"covers": sheet.typical(panel.layout)} | ({"quote_factor": quote_factor} if quote_factor != 1 else {})
    return replace(design, details=details, score=score(panel, design.apply(panel.weather)[1], problem))


def affordable(panel: Panel, problem: Problem, sheet: Sheet, rounding: Rounding, quote_factor: float = 1.0) -> Sheet:
    """Rounded terms move the capital that all zones share, so they are lowered until no limit is passed."""
    insured = panel.insured
    for number in range(_MOST_ROUNDS):
        design = sheet.design(panel, quote_factor)
        exact = projected(insured, problem, design.contracts, design.index.predict(panel.weather), withdraws=False)
        factor = np.where(design.contracts.slope > 0, fetch(exact.contracts.slope), 1.0)[panel.zone_of_site]
        if (factor == 1).all():
            return sheet
        sheet, before = rounding.cheaper(sheet, factor ** (1 + number // 4)), sheet
        if all(map(np.array_equal, *map(jax.tree.leaves, (before, sheet)))):
            break
    zones = np.array(panel.sites)[factor < 1]
    raise InputError(
        f"The sheet's pinned terms cost more than pricing.max_premium or pricing.budget allows in "
        f"{count(len(zones), 'zone')}: {listing(zones)}. Raise that limit or set it to null, or pin fewer terms."
    )


def at_percentiles(panel: Panel, problem: Problem, covers: Sheet) -> Design:
    """The same covers with no training: each zone's strikes and exits are percentiles, and its limits are equal."""
    if not covers.kept:
        return priced(panel, problem, covers)
    draft, spread = drafted(covers, panel), loss_unit_of(panel)
    strike, exit = (harm_percentiles(covers, panel, share) for share in (_STRIKE, _EXIT))
    limit = min(_LIMIT * spread, problem.contract.cap) * (exit != strike)
    exit = np.where(exit != strike, exit, strike + covers.signs * draft.spread)
    cap = np.minimum(limit.sum(axis=1), problem.contract.cap)
    sheet = replace(covers.with_terms(strike=strike, exit=exit, limit=limit), cap=cap)
    rounding = Rounding.of(replace(draft, sheet=sheet), spread)
    return priced(panel, problem, affordable(panel, problem, rounding.written(sheet), rounding))


class AsWritten(AbstractMethod):
    """A term sheet that is given, priced and scored as it stands."""

    name = "as_written"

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
