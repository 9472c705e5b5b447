"""Exact premiums, inside a program: each zone's own part, and its share of the charge for the whole portfolio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._data.device_panel import DevicePanel, PanelBlock, exposed
from .._data.panel import Panel
from .._runtime import Common, Summed, ZoneArray, compiled_whole, exact_program, exactly_over_zones
from .book import Beside, Book, beside_periods
from .contracts import Contracts, Payouts, is_paid
from .scenarios import Simulation, simulated_portfolio, simulated_zones, simulation_of

_MOST_KEPT = 2**24  # zones × simulated seasons. Beyond, each trial price simulates them again, to save memory


class Price(NamedTuple):
    expected: PerZone  # each zone's mean payout rate
    frequency: PerZone  # how often it is paid
    capital_rate: Scalar  # capital over total exposure
    charge: Scalar  # what capital and brokerage add to the mean premium rate
    allocated: PerZone  # each zone's part of that, as a rate
    measuring: PerZone  # its part of the cost of any measurements
    premium: PerZone
    layer: Array  # attachment and width on the portfolio's payout rate, for all periods or for each
    recovery: Scalar  # the layer's mean payment rate
    portfolio: Array  # the payout rates that capital was taken from, by period or by simulated season
    chance: Array  # of each

    def scaled(self, units: Scalar) -> "Price":
        """Every part of a premium is in proportion to the payouts, but for the measuring."""
        amounts = {name: units * x for name, x in self._asdict().items() if name not in ("frequency", "chance")}
        amounts["measuring"] = self.measuring * (units > 0)
        amounts["premium"] += amounts["measuring"] - units * self.measuring
        return self._replace(**amounts, frequency=self.frequency * (units > 0))

    def marked(self) -> "Price":
        """Mark the price as a program's result."""
        return self._replace(layer=Common(self.layer), portfolio=Common(self.portfolio), chance=Common(self.chance))


class Paid(NamedTuple):
    """Payouts, with what is needed to price them."""

    cells: Any
    quote_factor: PerZone
    credited: Any = None  # where the LP's surrogate credits less than it charges for
    simulated: tuple[Any, Contracts, Simulation] | None = None  # the predictions, and what is paid on them

    @classmethod
    def of(cls, panel: Panel, payouts: ZoneArray, scenarios: int, credited: ZoneArray | None = None) -> "Paid":
        if not isinstance(payouts, Payouts):
            return cls(payouts, np.ones(len(panel.zones)), credited)
        seasons = payouts.seasons or simulation_of(panel, payouts.predicted, scenarios)
        simulated = seasons and (payouts.predicted, payouts.contracts, seasons)
        return cls(payouts, payouts.contracts.quote_factor[:, 0], credited, simulated)


def price_list(panel: DevicePanel, paid: Paid, pricing: Any, with_uncertainty: bool) -> "PriceList":
    record = panel.record
    expected, own, frequency = _zone_prices(record, paid.cells, pricing=pricing, with_uncertainty=with_uncertainty)
    return PriceList(panel, paid, pricing, expected, paid.quote_factor * own, frequency, _simulator(record, paid))


class PriceList(NamedTuple):
    """The prices of any multiple of each zone's payouts. Only the portfolio's part is worked out anew for each."""

    panel: DevicePanel
    paid: Paid
    pricing: Any
    expected: PerZone
    own: PerZone
    frequency: PerZone
    simulated: Callable[[PerZone], Array] | None

    def at(self, factor: PerZone) -> Price:
        panel, record, paid, expected = self.panel, self.panel.record, self.paid, factor * self.expected
        if self.simulated and paid.simulated:
            portfolio, chance = self.simulated(factor), paid.simulated[2].scenarios.chance
            mean = panel.weighted(expected)
        else:
            portfolio, chance, mean = self._by_period(paid.cells, factor), record.portfolio_weight, None
        beside = None
        if self.pricing.book:
            recorded = panel.book, self._by_period(paid.cells, factor), record.portfolio_weight
            beside = _beside(recorded, (portfolio, chance) if self.simulated else None)
        capital, recovery, layer = _portfolio_cost(self.pricing, portfolio, chance, panel.layer, beside, mean)
        if paid.credited is not None:
            capital += chance @ (portfolio - self._by_period(paid.credited, factor))
        charge = self.pricing.gross(self.pricing.exact_charge(capital, recovery))
        basis = self.pricing.allocation_basis(expected)
        allocated = charge * ratio(basis, panel.weighted(basis))
        measuring, frequency = self.pricing.measuring(panel, expected), self.frequency * (factor > 0)
        premium = (factor * self.own + allocated + measuring) * panel.known
        return Price(
            expected, frequency, capital, charge, allocated, measuring, premium, layer, recovery, portfolio, chance
        )

    def _by_period(self, cells: PerCell, factor: PerZone) -> Array:
        record = self.panel.record
        return ratio(exposed(record.cells._replace(share=factor * record.exposure_share), cells), record.present_share)


@compiled_whole
def _beside(recorded: tuple[Array, Array, Array], simulated: tuple[Array, Array] | None) -> Beside:
    return Book.of(*recorded).beside(*simulated) if simulated else beside_periods(*recorded)


@compiled_whole
def _portfolio_cost(pricing: Any, *arguments: Any) -> tuple[Scalar, Scalar, Array]:
    return pricing.portfolio_cost(*arguments)


def _simulator(record: DevicePanel, paid: Paid) -> Callable[[PerZone], Array] | None:
    if paid.simulated is None:
        return None
    predicted, contracts, (distributions, scenarios) = paid.simulated
    zones = record, predicted, distributions, contracts
    if len(paid.quote_factor) * len(scenarios.chance) > _MOST_KEPT:
        return lambda factor: simulated_portfolio(*zones, factor, scenarios=scenarios)
    kept = simulated_zones(*zones, scenarios=scenarios)
    return lambda factor: _weighted(kept, factor * record.exposure_share)


@exactly_over_zones
def _weighted(rates: Array, weights: PerZone) -> Summed:
    return Summed(weights @ rates)


@exactly_over_zones
def _zone_prices(
    block: PanelBlock, payouts: PerCell, *, pricing: Any, with_uncertainty: bool
) -> tuple[PerZone, PerZone, PerZone]:
    frequency = block.mean(is_paid(block.masked(payouts)))
    return block.mean(payouts), pricing.own_premium(block, payouts, with_uncertainty), frequency


@exact_program
def priced(panel: DevicePanel, paid: Paid, *, pricing: Any, with_uncertainty: bool) -> Price:
    return price_list(panel, paid, pricing, with_uncertainty).at(jnp.ones_like(paid.quote_factor)).marked()
