"""What the inner folds say of a design: how much of its cover is worth its price, and whether its quote is too low."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio, shrunk
from .._data.block import PanelBlock
from .._data.panel import Panel
from .._model.contracts import Contracts
from .._model.design import Design
from .._model.evidence import Evidence, evidence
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
    """Buying `s` times a cover adds `s · load` to a zone's mean net loss, and turns its spread `σ` into

        √(σ² − 2 s r σ σ_I + s² σ_I²),

    where `σ_I` is the spread of the payouts and `r` their correlation with the loss. The objective itself says what a
    smaller spread is worth. `r` comes from the inner folds, and is an average over all periods, so that the verdict
    does not hang on one disaster as the tail's own figure would.
    """

    # By chance alone a correlation strays by at least this over the root of the number of periods, however many zones
    # there are, since the penalties were chosen on the same folds and all zones share the trend's errors.
    least_doubt = 0.7
    # In those standard deviations, from no cover to all that is worth its price. Chance passes them about one time in
    # thirty, and in a hundred. Taking the doubt off the correlation instead withdraws fair cover in too many folds.
    proof = (1.8, 2.3)
    # On a short history a test would withdraw the cover just when the disaster is still to come. So it is phased in
    # over these numbers of periods.
    testable = (12, 20)
    # The formula's best `s` is too small, as payouts cut a tail by more than they cut the spread. So cover is whole
    # where that `s` is a quarter or more.
    generosity = 4.0
    # The probes of the objective move a zone's losses by this share of their spread: enough for one made of jumps.
    probe = 0.25

    def __init__(self, panel: Panel, problem: Problem, design: Design, unseen: ZoneArray) -> None:
        self.panel, self.found = panel, evidence(panel, unseen)
        payouts = design.apply(panel.weather)[1]
        price, spread = problem.pricer.price(panel, payouts), panel.summary(payouts).deviation
        self.break_even = ratio(price.premium - price.expected, spread * self._worth_of_spread(problem))
        self.units = ratio(panel.losses.deviation, spread)

    def _worth_of_spread(self, problem: Problem) -> np.ndarray:
        """The sure premium that each zone would give for one unit less of loss spread."""
        panel, losses, measure = self.panel, self.panel.losses, problem.measure
        usual = zone_risk(panel, measure)
        gain = usual - zone_risk(panel, measure, panel.loss, self.probe * losses.mean, units=self.probe)
        cost = usual - zone_risk(panel, measure, panel.loss, -self.probe * losses.deviation, units=0.0)
        return np.maximum(ratio(*(each + self.probe * panel.average(each) for each in (gain, cost))), 1e-9)

    def _size(self, correlation: np.ndarray) -> np.ndarray:
        correlation, needed = np.clip(correlation, 0.0, 1.0), np.minimum(self.break_even, 1 - 1e-9)
        best = self.units * (correlation - needed * np.sqrt((1 - correlation**2) / (1 - needed**2)))
        return np.clip(self.generosity * best, 0.0, 1.0) * (self.break_even < 1)

    def verdict(self) -> tuple[np.ndarray, dict]:
        """The share of each zone's cover to keep, and the figures behind it."""
        panel, periods = self.panel, self.panel.independent_periods
        common, own = _pooled_correlations(panel, self.found)
        strength = min(self.found.strength, common * float(np.sqrt(periods)) / self.least_doubt)
        allowance = np.interp(periods, self.testable, (self.proof[1], 0.0))
        kept, has_cover = self._size(own) * np.interp(strength + allowance, self.proof, (0, 1)), self.units > 0
        return kept, {
            "skill_evidence": strength,
            "skill_unproven": bool(strength < self.proof[0] and allowance > 0),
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
