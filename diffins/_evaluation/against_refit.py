"""A run's own contracts beside those that its settings give when it is trained again."""

from typing import Any

from .._data.panel import Panel
from .._learner import fit_contracts
from .._methods.settings import Settings
from .._model.design import Design
from .._model.score import score
from .._runtime.tracker import QUIET

# A refit on other hardware differs by rounding, which a minimax or a jagged objective magnifies. To fail, the stored
# fall in risk must be short by this share of the refit's, and by this much outright.
_SHORTFALL, _JAGGED_SHORTFALL, _NOTICEABLE = 0.1, 0.3, 0.005


def refit_check(panel: Panel, settings: Settings, design: Design) -> tuple[dict[str, Any], list[str]]:
    can_repeat = settings.optimizer.target is None or settings.optimizer.is_loadable
    if not can_repeat:
        settings = settings.replace(optimizer={"steps": settings.optimizer.steps})
    if settings.is_sheet and (settings.sheet is not None or not settings.predictor.needs_outcomes):
        can_repeat, again = False, design  # the folder does not hold what it started from
    elif settings.method.target is None and settings.predictor.from_run is None and settings.predictor.needs_outcomes:
        again = settings.method.design(panel, settings)
    else:  # the folder does not hold what made the index, so only the contracts are fitted again
        can_repeat, again = False, fit_contracts(panel, settings, design.index, QUIET, joint=False)
    stored, refit = (score(panel, each.apply(panel.weather)[1], settings).risk_reduction for each in (design, again))
    allowed = _JAGGED_SHORTFALL if settings.objective.is_minimax or settings.objective.can_stall else _SHORTFALL
    failures = []
    if can_repeat and refit - stored > max(allowed * abs(refit), _NOTICEABLE):
        failures.append(
            f"In sample, the stored contracts lower the risk by {stored:.1%}, but the run's own settings give "
            f"{refit:.1%}. Do not use them: train again."
        )
    return {"stored_risk_reduction": stored, "refit_risk_reduction": refit, "refit_judged": can_repeat}, failures
