"""From features to a predicted loss."""

from .index import Index
from .least_squares import initial_index
from .modules import Bag, Custom, Linear, skeleton
from .zone_regression import zone_regressions

__all__ = ["Bag", "Custom", "Index", "Linear", "initial_index", "skeleton", "zone_regressions"]
