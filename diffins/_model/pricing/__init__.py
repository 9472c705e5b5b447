"""The rules that turn payouts into premiums."""

from typing import Any

from ..._settings import PricingSettings
from ..family import Family
from ..prices import Price
from .base import AbstractPricing

__all__ = ["PRICING_RULES", "AbstractPricing", "Price", "Pricing"]

PRICING_RULES = Family(AbstractPricing, __name__)


class Pricing(PricingSettings):
    """What the cover costs, and the most that it may cost."""

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**PRICING_RULES.build(values).values())
