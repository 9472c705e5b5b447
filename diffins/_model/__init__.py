"""What is designed and how it is judged: predictors, objectives, contracts, prices and the exact limits."""

from .contracts import Contracts, Scales
from .index import Index, Observation
from .objectives import AbstractObjective
from .predictors import AbstractPredictor, FirstFit
from .pricing import AbstractPricing, Price
from .problem import Design, Problem

__all__ = [
    "AbstractObjective", "AbstractPredictor", "AbstractPricing", "Contracts", "Design", "FirstFit", "Index",
    "Observation", "Price", "Problem", "Scales",
]  # fmt: skip
