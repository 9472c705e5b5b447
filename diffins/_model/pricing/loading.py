"""A flat markup on the expected payout."""

from collections.abc import Callable
from typing import Annotated

from pydantic import Field

from ..._common.arrays import PerCell, PerZone
from .base import AbstractPricing, LinearTerms


class Loading(AbstractPricing):
    """`premium = loading · E[payout]`."""

    name: str = "loading"
    loading: Annotated[float, Field(ge=1)] = 1.2

    def zone_premium(self, expected: PerZone, payouts: PerCell, mean: Callable[[PerCell], PerZone]) -> PerZone:
        return self.loading * expected

    @property
    def linear_terms(self) -> LinearTerms:
        return LinearTerms(self.loading, 0.0)
