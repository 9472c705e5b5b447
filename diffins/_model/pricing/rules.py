"""The built-in pricing rules: the cost of capital, after Velarde Morales (2023), and a flat markup."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import jax.numpy as jnp
from annotated_types import Ge

from ... import losses
from ..._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from ..._common.options import NonNegative, Probability
from ..book import Beside, BySeason, added_tail
from ..quantiles import value_at_risk
from .base import AbstractPricing, LinearTerms


class Capital(AbstractPricing):
    """`charge = cost_of_capital · capital + brokerage · E[recovery]`.

    Capital is `CVaR − mean` of the portfolio's payouts, net of any reinsurance layer.
    """

    name = "capital"
    cost_of_capital: Probability = 0.15
    brokerage: NonNegative | None = None

    charges_capital: ClassVar[bool] = True

    def exact_charge(self, capital: Scalar, recovery: Scalar) -> Scalar:
        return self.cost_of_capital * capital + (0.0 if self.brokerage is None else self.brokerage) * recovery

    def smoothed_charge(
        self, charged: BySeason, credited: BySeason, chance: BySeason, smoothing: Scalar, beside: Beside | None = None
    ) -> Scalar:
        def worst(values: Array, weights: Array) -> Scalar:
            return losses.smooth_cvar(values, self.capital_tail, weights, smoothing=smoothing)

        capital = added_tail(worst, charged, chance, beside) - chance @ credited
        return self.cost_of_capital * (capital if beside is None else jnp.maximum(capital, 0.0))

    @property
    def linear_terms(self) -> LinearTerms:
        return LinearTerms(self.gross(1.0), self.gross(self.cost_of_capital))

    @property
    def reinsures(self) -> bool:
        return self.brokerage is not None

    def cheapest_layer(self, portfolio: Array, chance: Array) -> Array:
        """Give the layer that costs least.

        It ends at the largest payout seen: above that, these periods give no price.
        """
        none = super().cheapest_layer(portfolio, chance)
        if self.brokerage is None:
            return none
        attachment = value_at_risk(portfolio[None], chance[None], self.charged_tail)
        return jnp.where(self.charged_tail > self.capital_tail, jnp.stack([attachment, none[0] - attachment]), none)

    def for_training(self) -> Self:
        """The wider tail makes every step price the best layer."""
        return replace(self.for_tracing(), capital_tail=1.0 * self.charged_tail, brokerage=None)

    @property
    def charged_tail(self) -> Scalar:
        """The tail at which capital with no reinsurance would cost what capital and the cheapest layer cost together.

        A slice of the payout that is reached with chance `p` costs `brokerage · p` to cede, and
        `cost_of_capital · (min(p / capital_tail, 1) − p)` to keep. So the slices to cede are those with
        `p < cost_of_capital / (brokerage + cost_of_capital)`, if that is above `capital_tail`, and else none.
        """
        if self.brokerage is None:
            return self.capital_tail
        return ratio(self.cost_of_capital, self.brokerage + self.cost_of_capital).clip(self.capital_tail)


class Loading(AbstractPricing):
    """`premium = loading · E[payout]`."""

    name = "loading"
    loading: Annotated[float, Ge(1)] = 1.2

    def zone_premium(self, expected: PerZone, payouts: PerCell, mean: Callable[[PerCell], PerZone]) -> PerZone:
        return self.loading * expected

    @property
    def linear_terms(self) -> LinearTerms:
        return LinearTerms(self.gross(self.loading), 0.0)
