"""What every pricing rule provides."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._common.arrays import Array, PerCell, PerZone, Scalar, TracedNumbers, ratio
from ..._common.options import Auto
from ..._data.device_panel import DevicePanel, PanelBlock
from ..._data.panel import Panel
from ..._runtime import ZoneArray, fetch
from ..book import Beside, BySeason, added_tail
from ..prices import Paid, Price, priced
from ..quantiles import conditional_value_at_risk


class PortfolioCost(NamedTuple):
    capital: Scalar
    recovery: Scalar
    layer: Array


class LinearTerms(NamedTuple):
    """`premium = markup · E[payout] + cost_of_capital · capital`, the form that the LP can express."""

    markup: Scalar
    cost_of_capital: Scalar


class AbstractPricing(TracedNumbers):
    """A premium is a zone's own part, plus its share of a charge for what the portfolio costs as a whole."""

    max_premium: float | None
    budget: float | None
    capital_tail: Scalar
    uncertainty_loading: Scalar
    measurement_cost: Scalar  # of all sites together, in a period
    expenses: Scalar  # as a share of the gross premium
    book: bool = eqx.field(static=True)  # whether capital is what the cover adds to the panel's other business
    allocation: str = eqx.field(static=True)
    scenarios: int | Auto = eqx.field(static=True)
    cross_fit: bool | Auto = eqx.field(static=True)

    name: ClassVar[str]
    charges_capital: ClassVar[bool] = False
    # Bad seasons are drawn more often, so this many give 1% capital to a few per cent: less than the record's error.
    usual_scenarios: ClassVar[int] = 200

    def zone_premium(self, expected: PerZone, payouts: PerCell, mean: Callable[[PerCell], PerZone]) -> PerZone:
        """A zone's own part, which must be in proportion to its payouts. `mean` averages a zone's cells."""
        return expected

    def exact_charge(self, capital: Scalar, recovery: Scalar) -> Scalar:
        return 0.0 * capital

    def smoothed_charge(
        self, charged: BySeason, credited: BySeason, chance: BySeason, smoothing: Scalar, beside: Beside | None = None
    ) -> Scalar:
        """`exact_charge` for training, from each period's portfolio payout rate."""
        return jnp.zeros(())

    def gross(self, net: Array) -> Array:
        """Add the expenses to any part of a premium."""
        return net / (1 - self.expenses)

    def allocation_basis(self, expected: PerZone) -> PerZone:
        """What the zones' parts of the charge are in proportion to."""
        return expected if self.allocation == "payout" else 1 + 0 * expected

    def measuring(self, panel: DevicePanel, expected: PerZone) -> PerZone:
        """Share the cost of the measurements among the zones that have cover, at one rate."""
        has_cover = 1.0 * (expected > 0)
        covered = panel.tally.total_exposure * panel.weighted(has_cover)
        return has_cover * ratio(self.gross(self.measurement_cost), covered)

    @property
    def linear_terms(self) -> LinearTerms | None:
        return None

    @property
    def reinsures(self) -> bool:
        return False

    def cheapest_layer(self, portfolio: Array, chance: Array) -> Array:
        """Attachment and width. The width is 0 where none is bought."""
        return portfolio.max(where=chance > 0, initial=0.0) * jnp.array([[1.0], [0.0]])

    def for_tracing(self) -> Self:
        """Give the rule without what a program is told in other ways, so that settings which differ only in that share
        one.
        """
        return replace(self, max_premium=None, budget=None, scenarios=0, cross_fit=False)

    def for_training(self) -> Self:
        return self.for_tracing()

    def own_premium(self, block: PanelBlock, payouts: PerCell, with_uncertainty: bool) -> PerZone:
        """Give, inside a pass, the exact premium, but for the zone's part of the portfolio's charge."""
        expected = block.mean(payouts)
        premium = self.zone_premium(expected, payouts, block.mean)
        if not with_uncertainty:
            return self.gross(premium)
        # The standard error of a mean over a bootstrap of whole periods has a closed form, and needs no draws.
        departures = jnp.sum(block.weight * block.masked(payouts - expected[:, None, None]), axis=1)
        return self.gross(premium + self.uncertainty_loading * jnp.linalg.norm(block.by_group(departures), axis=-1))

    def portfolio_cost(
        self, portfolio: Array, chance: Array, bought: Array | None, beside: Beside | None, mean: Scalar | None = None
    ) -> PortfolioCost:
        """Give the capital and the recovery, in JAX, from each period's payout rate.

        Unless a layer was `bought` beforehand, the cheapest is.

        For simulated seasons, `mean` is the mean payout that the premium pays for. The two then add up to the tail.
        """
        layer = self.cheapest_layer(portfolio, chance) if bought is None else bought
        recovered = jnp.clip(portfolio - layer[0], 0.0, layer[1])

        def worst(values: Array, weights: Array) -> Scalar:
            return conditional_value_at_risk(values[None], weights[None], self.capital_tail)[0]

        tail = added_tail(worst, portfolio - recovered, chance, beside)
        mean_kept = (chance @ portfolio if mean is None else mean) - chance @ recovered
        # A cover may hedge the book, but is never priced below its expected payout for that.
        return PortfolioCost(jnp.maximum(tail - mean_kept, 0.0), chance @ recovered, layer)

    def price(self, panel: Panel, payouts: ZoneArray, credited: ZoneArray | None = None) -> Price:
        """The exact premiums. `credited` is for the LP's surrogate, which credits less than it charges for."""
        return fetch(priced(panel, Paid.of(panel, payouts, self.scenario_count(panel), credited), **self.arguments))

    @property
    def arguments(self) -> dict[str, Any]:
        """Give the keyword arguments for a program that prices."""
        return {"pricing": self.for_tracing(), "with_uncertainty": bool(self.uncertainty_loading > 0)}

    def scenario_count(self, panel: Panel) -> int:
        """Give the number of simulated seasons.

        Under `auto`, seasons are simulated where capital is charged for and would else rest on one period. That
        is too little capital, and training could lower it further by shaping the contracts around the period.
        """
        if self.scenarios != "auto":
            return self.scenarios
        return self.usual_scenarios if self.charges_capital and self.capital_rests_on_one_period(panel) else 0

    def capital_rests_on_one_period(self, panel: Panel) -> bool:
        chance = panel.record.portfolio_weight
        return bool(self.capital_tail <= chance[chance > 0].min() * (1 + 1e-9))

    def excess(self, panel: Panel, premium: np.ndarray) -> float:
        """Tell by how much, as a rate, the premiums break the tighter limit. It is 0 or less where both hold."""
        each = -1.0 if self.max_premium is None else premium.max() - self.max_premium
        total = -1.0 if self.budget is None else panel.weighted(premium) - self.budget / panel.total_exposure
        return float(max(each, total))
