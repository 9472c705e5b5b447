"""What the inner folds say of a design: how much of its cover is worth its price, and whether its quote is too low."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio, shrunk
from .._data.device_panel import DevicePanel, PanelBlock, summary
from .._runtime import Summed, over_zones, program
from .contracts import Contracts, cell_payouts
from .evidence import Evidence, PriorSkill, unfetched_evidence
from .objectives import AbstractObjective
from .score import risks


class Verdict(NamedTuple):
    kept: PerZone  # the share of the zone's cover
    quote_factor: PerZone
    figures: dict[str, Scalar]  # behind those


@program
def verdict(
    panel: DevicePanel,
    cells: tuple[PerCell, PerCell, PerCell],
    contracts: Contracts,
    load: tuple[PerZone, PerZone],
    *,
    measure: AbstractObjective,
    prior: PriorSkill,
    cross_fits: bool,
    withdraws: bool,
) -> Verdict:
    """The `cells` are the design's predictions and those of `unseen_and_fitted`. `load` is premium and payout."""
    (predicted, unseen, _), ones = cells, jnp.ones_like(contracts.slope)
    kept, factor, figures = ones, jnp.ones(()), {}
    if cross_fits:
        # How much more the contracts pay in periods that the index was not fitted on than in those that it was. It is
        # never below 1: inner folds have fewer periods, and so a more timid index, which would talk the price down.
        factor = jnp.maximum(ratio(*_mean_payouts(panel, *cells, contracts)), 1.0)
        factor = figures["quote_factor"] = factor + prior.proven * (prior.quote_factor - factor)
    if withdraws:
        spread = summary(panel, cell_payouts(predicted, contracts)).deviation
        break_even = ratio(load[0] - load[1], spread * SellingRule.worth_of_spread(panel, measure))
        kept, behind = SellingRule.share_kept(panel, unfetched_evidence(panel, unseen), break_even, spread > 0, prior)
        figures |= behind
    return Verdict(kept, factor * ones, figures)


@over_zones
def _mean_payouts(block: PanelBlock, own: PerCell, unseen: PerCell, fitted: PerCell, contracts: Contracts) -> Summed:
    centre = block.mean(own)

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

    @classmethod
    def worth_of_spread(cls, panel: DevicePanel, measure: AbstractObjective) -> PerZone:
        """The sure premium that each zone would give for one unit less of loss spread."""
        losses = panel.losses
        premium = cls.probe * jnp.column_stack([0 * losses.mean, losses.mean, -losses.deviation])
        units = jnp.broadcast_to(jnp.array([0.0, cls.probe, 0.0]), premium.shape)
        usual, steadier, richer = jnp.unstack(risks(panel, panel.cells.loss, premium, units, measure=measure), axis=1)
        gain, cost = (each + cls.probe * panel.average(each) for each in (usual - steadier, usual - richer))
        return jnp.maximum(ratio(gain, cost), 1e-9)

    @classmethod
    def share_kept(
        cls, panel: DevicePanel, found: Evidence, break_even: PerZone, has_cover: PerZone, prior: PriorSkill
    ) -> tuple[PerZone, dict[str, Scalar]]:
        periods, (common, own) = panel.tally.independent_periods, _pooled_correlations(panel, found)
        strength = jnp.minimum(found.strength, common * jnp.sqrt(periods) / cls.least_doubt)
        # Any prior skill counts as so many more periods with its own correlation.
        in_all, from_prior = periods + prior.periods, prior.periods * prior.correlation
        own = found.for_a_unit * (periods * own + from_prior) / in_all
        strength = (jnp.sqrt(periods) * strength + from_prior / cls.least_doubt) / jnp.sqrt(in_all)
        proven = jnp.clip((strength - cls.proof[0]) / (cls.proof[1] - cls.proof[0]), 0.0, 1.0)
        worth_its_price = jnp.clip((own - break_even) / cls.margin, 0.0, 1.0) * proven
        kept = jnp.where(has_cover, jnp.maximum(worth_its_price, prior.proven), 0.0)
        return kept, {
            "skill_evidence": strength,
            "skill_unproven": (strength < 2) & (prior.proven == 0),
            "inner_correlation_of_zones": common,
            "inner_correlation": common * panel.average(found.for_a_unit),
            "break_even_correlation": ratio(panel.average(break_even.clip(0, 1)), panel.average(1.0 * has_cover)),
            "share_of_cover_kept": (1 - panel.average(has_cover * (1 - kept))) * kept.any(),
            "zones_with_less_cover": jnp.sum(panel.known & has_cover & (kept < 1)),
        }


def _pooled_correlations(panel: DevicePanel, found: Evidence) -> tuple[Scalar, PerZone]:
    """The common correlation, and each zone's, drawn toward it."""
    counts = panel.known & found.has_losses

    def mean(values: PerZone) -> Scalar:
        return ratio(values.sum(where=counts), counts.sum())

    return mean(found.correlation), shrunk(found.correlation, 1 / jnp.maximum(panel.tally.groups - 1, 1), mean)
