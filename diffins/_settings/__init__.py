"""The typed schema of every setting. The Python API and the Hydra configs share it."""

from .group import Count, Group, Positive, Reading, Seed, as_tuple, unknown_key
from .pool import Claims, Pool, PoolSettings
from .training import (
    Compute,
    Contract,
    Data,
    Evaluate,
    Method,
    Objective,
    Optimizer,
    Predictor,
    Pricing,
    Problem,
    Settings,
    Synthetic,
)

__all__ = [
    "Claims", "Compute", "Contract", "Count", "Data", "Evaluate", "Group", "Method", "Objective", "Optimizer", "Pool",
    "PoolSettings", "Positive", "Predictor", "Pricing", "Problem", "Reading", "Seed", "Settings", "Synthetic",
    "as_tuple", "unknown_key",
]  # fmt: skip
