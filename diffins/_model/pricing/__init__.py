"""The rules that turn payouts into premiums."""

from ..prices import Price
from .base import AbstractPricing

__all__ = ["AbstractPricing", "Price"]
