"""From features to a predicted loss."""

from .index import Index
from .least_squares import initial_index
from .modules import Custom, Given, skeleton
from .zone_regression import zone_regressions

__all__ = ["Custom", "Given", "Index", "initial_index", "skeleton", "zone_regressions"]
