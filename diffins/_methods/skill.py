"""Do no harm: cover shrinks, down to nothing, where the inner folds show that the index has no skill."""

from dataclasses import replace

import numpy as np

from .._common.arithmetic import ratio
from .._data.panel import Panel
from .._model.design import Design
from .._model.evidence import Evidence, evidence
from .._model.problem import Problem
from .._model.projection import project
from .._model.score import score, zone_risk
from .._runtime.blocks import ZoneArray


class SkillTest:
    # Each pair runs from no cover to full cover. Below this correlation, payouts are mostly basis risk.
    correlation = (0.1, 0.2)
    # In standard deviations under shuffled periods: chance passes these about one time in thirty, and in a hundred.
    evidence = (1.8, 2.3)
    # On a short history the evidence hinges on whether one disaster is in it, and a test would withdraw the cover just
    # when that disaster is still to come. So the test is phased in over these numbers of periods.
    testable = (12, 20)

    @classmethod
    def applied(cls, panel: Panel, problem: Problem, design: Design, unseen: ZoneArray) -> Design:
        """`unseen` holds each period's predicted loss under the predictor that was fitted without it."""
        found = evidence(panel, unseen)
        strength, correlation = found.strength, _pooled_correlations(panel, found)
        allowance = np.interp(panel.independent_periods, cls.testable, (cls.evidence[1], 0.0))
        factor = np.interp(strength + allowance, cls.evidence, (0, 1)) * np.interp(correlation, cls.correlation, (0, 1))
        details = {
            "skill_evidence": strength,
            "skill_unproven": bool(strength < cls.evidence[0] and allowance > 0),
            "inner_correlation": panel.average(correlation),
            "share_of_cover_kept": panel.average(factor),
            "zones_with_less_cover": int(panel.total(panel.known & (factor < 1))),
        }
        contracts = design.contracts
        if details["zones_with_less_cover"]:
            contracts = project(panel, problem, contracts.scaled(factor), design.index.predict(panel.weather))
        return replace(design, contracts=contracts, details=design.details | details)


class CapitalMargin:
    """Shrinks cover whose gain is so thin that it might not survive a period worse than any seen."""

    # The gain as a multiple of the capital charge, from no cover to full cover. With a payout limit, the worst of 30
    # periods understates 1% capital by a quarter on average, so the true charge is a third higher, and may be double.
    margin = (1 / 3, 1.0)

    @classmethod
    def applied(cls, panel: Panel, problem: Problem, design: Design) -> Design:
        if not problem.pricing.capital_rests_on_one_period(panel):
            return design
        payouts = design.apply(panel.weather)[1]
        result = score(panel, payouts, problem)
        dearer = result.price.premium + cls.margin[0] * result.price.allocated
        risk = problem.objective.combined(panel, zone_risk(panel, problem.measure, payouts, dearer))
        charge = (risk - result.objective) / cls.margin[0]  # in the objective's own units
        if charge <= 0 or (gain := result.objective_before - result.objective) >= cls.margin[1] * charge:
            return design
        kept = float(np.interp(gain / charge, cls.margin, (0, 1)))
        contracts = design.contracts.scaled(np.full(len(panel.zones), kept))
        return replace(design, contracts=contracts, details=design.details | {"share_kept_by_capital_margin": kept})


def _pooled_correlations(panel: Panel, found: Evidence) -> np.ndarray:
    """Each zone's correlation, drawn toward the common one by as much of their spread as chance explains."""
    own, chance = found.correlation, 1 / np.maximum(panel.tally.groups - 1, 1)
    sums = panel.total(np.column_stack([np.ones(len(own)), own, own**2, chance])[panel.known & found.has_losses])
    _, common, squares, by_chance = ratio(sums, sums[0])
    real = max(squares - common**2 - by_chance, 0.0)
    return common + real / (real + chance) * (own - common)
