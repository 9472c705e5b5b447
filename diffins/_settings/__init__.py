"""The typed schema of every setting. The Python API and the Hydra configs share it."""

from .group import Count, Group, Positive, Reading, Seed, as_tuple, unknown_key
from .idle import idle_settings
from .pool import Claims, Pool, PoolSettings
from .problem import Compute, Contract, Method, Objective, Optimizer, Predictor, Pricing, Problem
from .training import Data, Evaluate, Settings, Synthetic

__all__ = [
    "Claims", "Compute", "Contract", "Count", "Data", "Evaluate", "Group", "Method", "Objective", "Optimizer", "Pool",
    "PoolSettings", "Positive", "Predictor", "Pricing", "Problem", "Reading", "Seed", "Settings", "Synthetic",
    "as_tuple", "idle_settings", "unknown_key",
]  # fmt: skip
