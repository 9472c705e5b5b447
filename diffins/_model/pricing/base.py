"""What every pricing rule provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from pydantic import model_validator

from ... import measures
from ..._common.arithmetic import ratio
from ..._common.errors import InputError
from ..._data.panel import Panel
from ..._settings import PricingSettings
from ..family import register_as_pytree

Array = Any  # NumPy's or JAX's


@dataclass(frozen=True)
class Price:
    expected: np.ndarray  # each zone's mean payout rate
    capital_rate: float  # capital over total exposure
    charge: float  # what capital and brokerage add to the mean premium rate
    allocated: np.ndarray  # each zone's part of that, as a rate
    premium: np.ndarray
    layer: np.ndarray  # attachment and width on the portfolio's payout rate, for all periods or for each
    recovery: float  # the layer's mean payment rate


class LinearTerms(NamedTuple):
    """`premium = markup · E[payout] + cost_of_capital · capital`, the form that the LP can express."""

    markup: Any
    cost_of_capital: Any


class AbstractPricing(PricingSettings):
    """A premium is a zone's own part, plus its share of a charge for what the portfolio costs as a whole."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        register_as_pytree(cls)

    @model_validator(mode="after")
    def _no_layer_without_capital(self) -> Self:
        if (self.model_extra or {}).get("brokerage") is not None:
            raise InputError("pricing.brokerage buys reinsurance in place of capital. Use it with pricing=capital.")
        return self

    def zone_premium(self, expected: Array, payouts: Array, mean: Callable[[Array], Array]) -> Array:
        """A zone's own part, in arithmetic that serves NumPy and JAX alike. `mean` averages a zone's cells."""
        return expected

    def exact_charge(self, capital: float, recovery: float) -> float:
        return 0.0

    def smoothed_charge(self, charged: Array, credited: Array, chance: Array, width: Array) -> Array:
        """`exact_charge` for training, from each period's portfolio payout rate."""
        return jnp.zeros(())

    def allocation_basis(self, expected: Array) -> Array:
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
        return self.model_copy(update={"max_premium": None, "budget": None})

    def price(self, panel: Panel, payouts: np.ndarray, credited: np.ndarray | None = None) -> Price:
        """The exact premiums. `credited` is for the LP's surrogate, which credits less than it charges for."""
        expected, portfolio, chance = panel.zone_mean(payouts), panel.portfolio(payouts), panel.portfolio_weight
        layer = self.cheapest_layer(portfolio, chance) if panel.layer is None else panel.layer
        recovered = np.clip(portfolio - layer[0], 0.0, layer[1])
        kept, recovery = portfolio - recovered, float(chance @ recovered)
        capital = max(float(measures.cvar(kept, self.capital_tail, chance) - chance @ kept), 0.0)
        if credited is not None and credited is not payouts:
            capital += float(chance @ panel.portfolio(payouts - credited))

        charge = self.exact_charge(capital, recovery)
        basis = self.allocation_basis(expected)
        allocated = charge * ratio(basis, panel.exposure_share @ basis)
        premium = self.zone_premium(expected, payouts, panel.zone_mean) + allocated
        if self.uncertainty_loading:
            premium += self.uncertainty_loading * _standard_error(panel, payouts - expected[:, None, None])
        return Price(expected, capital, charge, allocated, premium * panel.known, layer, recovery)

    def capital_rests_on_one_period(self, panel: Panel) -> bool:
        return bool(self.capital_tail <= panel.portfolio_weight[panel.portfolio_weight > 0].min() * (1 + 1e-9))

    def excess(self, premium: np.ndarray, exposure: np.ndarray) -> float:
        """By how much, as a rate, the premiums break the tighter limit. It is 0 or less where both hold."""
        each = -1.0 if self.max_premium is None else premium.max() - self.max_premium
        total = -1.0 if self.budget is None else (exposure @ premium - self.budget) / exposure.sum()
        return float(max(each, total))


def _standard_error(panel: Panel, departures: np.ndarray) -> np.ndarray:
    """Of each zone's mean over a bootstrap of whole periods. For a mean, that has a closed form and needs no draws."""
    return np.linalg.norm(panel.by_group(np.sum(panel.weight * departures, axis=1)), axis=-1)
