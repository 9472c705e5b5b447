"""From features to a predicted loss."""

from .index import Index
from .least_squares import Fit, given_index, initial_index, least_squares
from .modules import Bag, Custom, Linear, Regional, skeleton
from .zone_regression import zone_regressions

__all__ = [
    "Bag",
    "Custom",
    "Fit",
    "Index",
    "Linear",
    "Regional",
    "given_index",
    "initial_index",
    "least_squares",
    "skeleton",
    "zone_regressions",
]
