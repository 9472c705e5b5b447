"""What every pricing rule provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from pydantic import model_validator

from ... import measures
from ..._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from ..._common.errors import InputError
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._runtime.blocks import ZoneArray
from ..._runtime.passes import Summed, exactly_over_zones
from ..._settings import PricingSettings
from ..contracts import Payouts, is_paid
from ..family import register_as_pytree
from ..scenarios import scenarios_for, simulated_portfolio


@dataclass(frozen=True)
class Price:
    expected: np.ndarray  # each zone's mean payout rate
    frequency: np.ndarray  # how often it is paid
    capital_rate: float  # capital over total exposure
    charge: float  # what capital and brokerage add to the mean premium rate
    allocated: np.ndarray  # each zone's part of that, as a rate
    premium: np.ndarray
    layer: np.ndarray  # attachment and width on the portfolio's payout rate, for all periods or for each
    recovery: float  # the layer's mean payment rate
    portfolio: np.ndarray  # the payout rates that capital was taken from, by period or by simulated season
    chance: np.ndarray  # of each


class PortfolioCost(NamedTuple):
    capital: float
    recovery: float
    layer: np.ndarray


class LinearTerms(NamedTuple):
    """`premium = markup · E[payout] + cost_of_capital · capital`, the form that the LP can express."""

    markup: Scalar
    cost_of_capital: Scalar


class AbstractPricing(PricingSettings):
    """A premium is a zone's own part, plus its share of a charge for what the portfolio costs as a whole."""

    charges_capital: ClassVar[bool] = False
    # Bad seasons are drawn more often, so this many give 1% capital to a few per cent: less than the record's error.
    usual_scenarios: ClassVar[int] = 200

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        register_as_pytree(cls)

    @model_validator(mode="after")
    def _no_layer_without_capital(self) -> Self:
        if (self.model_extra or {}).get("brokerage") is not None:
            raise InputError("pricing.brokerage buys reinsurance in place of capital. Use it with pricing=capital.")
        return self

    def zone_premium(self, expected: PerZone, payouts: PerCell, mean: Callable[[PerCell], PerZone]) -> PerZone:
        """A zone's own part, in arithmetic that serves NumPy and JAX alike. `mean` averages a zone's cells."""
        return expected

    def exact_charge(self, capital: float, recovery: float) -> float:
        return 0.0

    def smoothed_charge(
        self,
        charged: Float[Array, " seasons"],
        credited: Float[Array, " seasons"],
        chance: Float[Array, " seasons"],
        width: Scalar,
    ) -> Scalar:
        """`exact_charge` for training, from each period's portfolio payout rate."""
        return jnp.zeros(())

    def allocation_basis(self, expected: PerZone) -> PerZone:
        """What the zones' parts of the charge are in proportion to."""
        return expected if self.allocation == "payout" else 1 + 0 * expected

    @property
    def linear_terms(self) -> LinearTerms | None:
        return None

    @property
    def reinsures(self) -> bool:
        return False

    def cheapest_layer(self, portfolio: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """Attachment and width. The width is 0 where none is bought."""
        return np.array([[portfolio[chance > 0].max(initial=0.0)], [0.0]])

    def for_tracing(self) -> Self:
        """Without the limits, which may be absent in only some settings of a sweep."""
        return self.model_copy(update={"max_premium": None, "budget": None, "scenarios": 0})

    def own_premium(self, block: PanelBlock, payouts: PerCell, with_uncertainty: bool) -> PerZone:
        """Inside a pass: the exact premium, but for the zone's part of the portfolio's charge."""
        expected = block.mean(payouts)
        premium = self.zone_premium(expected, payouts, block.mean)
        if not with_uncertainty:
            return premium
        # The standard error of a mean over a bootstrap of whole periods has a closed form, and needs no draws.
        departures = jnp.sum(block.weight * block.masked(payouts - expected[:, None, None]), axis=1)
        return premium + self.uncertainty_loading * jnp.linalg.norm(block.by_group(departures), axis=-1)

    def portfolio_cost(
        self, portfolio: np.ndarray, chance: np.ndarray, bought: np.ndarray | None, mean: float | None = None
    ) -> PortfolioCost:
        """From each period's payout rate. Unless a layer was `bought` beforehand, the cheapest is.

        For simulated seasons, `mean` is the mean payout that the premium pays for. The two then add up to the tail.
        """
        layer = self.cheapest_layer(portfolio, chance) if bought is None else bought
        recovered = np.clip(portfolio - layer[0], 0.0, layer[1])
        recovery, tail = float(chance @ recovered), measures.cvar(portfolio - recovered, self.capital_tail, chance)
        mean_kept = (chance @ portfolio if mean is None else mean) - recovery
        return PortfolioCost(max(float(tail - mean_kept), 0.0), recovery, layer)

    def price(
        self, panel: Panel, payouts: ZoneArray, credited: ZoneArray | None = None, factor: np.ndarray | None = None
    ) -> Price:
        """The exact premiums, with each zone's payouts times any `factor`.

        `credited` is for the LP's surrogate, which credits less than it charges for.
        """
        factor, record = np.ones(len(panel.zones)) if factor is None else factor, panel.record
        quoted = payouts.contracts.quote_factor[:, 0] if isinstance(payouts, Payouts) else np.ones(len(factor))
        expected, premium, frequency, exposed, uncredited = _zone_prices(
            record, payouts, credited, factor, pricing=self.for_tracing(), with_uncertainty=self.uncertainty_loading > 0
        )
        portfolio, chance = ratio(exposed, record.present_share), record.portfolio_weight
        surplus, mean = float(chance @ ratio(uncredited, record.present_share)), None
        if isinstance(payouts, Payouts) and (count := self.scenario_count(panel)):
            portfolio, chance = simulated(panel, payouts, count, factor)
            mean = panel.weighted(expected)
        capital, recovery, layer = self.portfolio_cost(portfolio, chance, panel.layer, mean)
        charge, basis = self.exact_charge(capital + surplus, recovery), self.allocation_basis(expected)
        allocated = charge * ratio(basis, panel.weighted(basis))
        premium = (quoted * premium + allocated) * panel.known
        return Price(
            expected, frequency, capital + surplus, charge, allocated, premium, layer, recovery, portfolio, chance
        )

    def scenario_count(self, panel: Panel) -> int:
        """Under `auto`, seasons are simulated where capital is charged for and would else rest on one period."""
        if self.scenarios != "auto":
            return self.scenarios
        return self.usual_scenarios if self.charges_capital and self.capital_rests_on_one_period(panel) else 0

    def capital_rests_on_one_period(self, panel: Panel) -> bool:
        chance = panel.record.portfolio_weight
        return bool(self.capital_tail <= chance[chance > 0].min() * (1 + 1e-9))

    def excess(self, panel: Panel, premium: np.ndarray) -> float:
        """By how much, as a rate, the premiums break the tighter limit. It is 0 or less where both hold."""
        each = -1.0 if self.max_premium is None else panel.largest(premium) - self.max_premium
        total = -1.0 if self.budget is None else panel.weighted(premium) - self.budget / panel.total_exposure
        return float(max(each, total))


def simulated(
    panel: Panel, payouts: Payouts, count: int, factor: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The portfolio's payout rate in each of `count` simulated seasons, and each one's chance."""
    distributions, scenarios = scenarios_for(panel.record, payouts.predicted, count)
    factor = np.ones(len(panel.zones)) if factor is None else factor
    zones = panel.record, payouts.predicted, distributions, payouts.contracts, factor
    return simulated_portfolio(*zones, scenarios=scenarios), scenarios.chance


@exactly_over_zones
def _zone_prices(
    block: PanelBlock,
    payouts: PerCell,
    credited: PerCell,
    factor: PerZone,
    *,
    pricing: AbstractPricing,
    with_uncertainty: bool,
) -> tuple[PerZone, PerZone, PerZone, Summed, Summed]:
    scale = factor[:, None, None]
    uncredited = jnp.zeros(()) if credited is None else block.exposed(scale * (payouts - credited))
    payouts = scale * payouts
    frequency = block.mean(is_paid(block.masked(payouts)))
    zones = block.mean(payouts), pricing.own_premium(block, payouts, with_uncertainty), frequency
    return *zones, Summed(block.exposed(payouts)), Summed(uncredited)
