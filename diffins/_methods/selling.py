"""What the inner folds say of a design: how much of its cover is worth its price, and whether its quote is too low."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio, shrunk
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.evidence import Evidence, PriorSkill, evidence
from .._model.problem import Problem
from .._model.score import zone_risk
from .._runtime.blocks import ZoneArray
from .._runtime.passes import Summed, over_zones


def quote_factor(panel: Panel, design: Design, unseen: ZoneArray, fitted: ZoneArray) -> float:
    """How much more the contracts pay in periods that the index was not fitted on than in those that it was.

    It is never below 1: inner folds have fewer periods, and so a more timid index, which would talk the price down.
    """
    centre = panel.summary(design.index.predict(panel.weather)).mean
    paid = _mean_payouts(panel, unseen, fitted, centre, design.contracts)
    return max(float(ratio(*paid)), 1.0)


@over_zones
def _mean_payouts(block: PanelBlock, unseen: PerCell, fitted: PerCell, centre: PerZone, contracts: Contracts) -> Summed:
    def paid(predicted: PerCell, stretch: Float[Array, "..."]) -> Scalar:
        departure = (predicted - block.mean(predicted)[:, None, None]) * stretch
        return block.share @ block.mean(contracts.payout(centre[:, None, None] + departure))

    # A period lies n / (n − 1) times as far from the normal of the others as from one that includes it.
    periods = block.counted.any(axis=1).sum(axis=-1)[:, None, None]
    return Summed((paid(unseen, periods / jnp.maximum(periods - 1, 1)), paid(fitted, 1.0)))


class SellingRule:
    """A cover adds its load to a zone's mean net loss, and its first units take `r σ_I` off the spread of that loss.

    Here `σ_I` is the spread of the payouts and `r` their correlation with the loss. The objective itself says what a
    smaller spread is worth, which gives the `r` at which the cover breaks even. `r` comes from the inner folds, and is
    an average over all periods, so that the verdict does not hang on one disaster as the tail's own figure would.
    """

    # By chance alone a correlation strays by at least this over the root of the number of periods, however many zones
    # there are, since the penalties were chosen on the same folds and all zones share the trend's errors.
    least_doubt = 0.7
    # In those standard deviations, from no cover to all that is worth its price. A stricter test withdraws the cover
    # just when the year that would have proved it is still to come.
    proof = (1.3, 1.7)
    # Cover is whole once the correlation is this far above breaking even.
    margin = 0.1
    # The probes of the objective move a zone's losses by this share of their spread: enough for one made of jumps.
    probe = 0.25

    def __init__(self, panel: Panel, problem: Problem, design: Design, unseen: ZoneArray) -> None:
        self.panel, self.found = panel, evidence(panel, unseen)
        payouts = design.apply(panel.weather)[1]
        price, spread = problem.pricer.price(panel, payouts), panel.summary(payouts).deviation
        self.break_even = ratio(price.premium - price.expected, spread * self._worth_of_spread(problem))
        self.has_cover = spread > 0

    def _worth_of_spread(self, problem: Problem) -> np.ndarray:
        """The sure premium that each zone would give for one unit less of loss spread."""
        panel, losses, measure = self.panel, self.panel.losses, problem.measure
        usual = zone_risk(panel, measure)
        gain = usual - zone_risk(panel, measure, panel.loss, self.probe * losses.mean, units=self.probe)
        cost = usual - zone_risk(panel, measure, panel.loss, -self.probe * losses.deviation, units=0.0)
        return np.maximum(ratio(*(each + self.probe * panel.average(each) for each in (gain, cost))), 1e-9)

    def verdict(self, prior: PriorSkill) -> tuple[np.ndarray, dict]:
        """The share of each zone's cover to keep, and the figures behind it."""
        panel, periods, has_cover = self.panel, self.panel.independent_periods, self.has_cover
        common, own = _pooled_correlations(panel, self.found)
        strength = min(self.found.strength, common * float(np.sqrt(periods)) / self.least_doubt)
        # Any prior skill counts as so many more periods with its own correlation.
        in_all, from_prior = periods + prior.periods, prior.periods * prior.correlation
        own = (periods * own + from_prior) / in_all
        strength = float((np.sqrt(periods) * strength + from_prior / self.least_doubt) / np.sqrt(in_all))
        kept = np.clip((own - self.break_even) / self.margin, 0.0, 1.0) * np.interp(strength, self.proof, (0, 1))
        kept *= has_cover
        return kept, {
            "skill_evidence": strength,
            "skill_unproven": strength < 2,
            "inner_correlation": common,
            "break_even_correlation": float(ratio(panel.average(self.break_even.clip(0, 1)), panel.average(has_cover))),
            "share_of_cover_kept": panel.average(np.where(has_cover, kept, 1.0)) if panel.total(kept) else 0.0,
            "zones_with_less_cover": int(panel.total(panel.known & has_cover & (kept < 1))),
        }


def _pooled_correlations(panel: Panel, found: Evidence) -> tuple[float, np.ndarray]:
    """The common correlation, and each zone's, drawn toward it."""
    counts = panel.known & found.has_losses

    def mean(values: PerZone) -> float:
        return float(ratio(panel.total(values[counts]), panel.total(counts)))

    return mean(found.correlation), shrunk(found.correlation, 1 / np.maximum(panel.tally.groups - 1, 1), mean)
