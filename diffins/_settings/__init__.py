"""The typed schema of the settings, which the Python API and the Hydra configs share. It needs no JAX."""

from .choices import Choice, MethodSettings, ObjectiveSettings, PredictorSettings, PricingSettings
from .group import (
    CUSTOM,
    TARGET,
    Auto,
    Count,
    Extensible,
    Group,
    NonNegative,
    NotLoaded,
    Positive,
    Probability,
    Reading,
    Seed,
    Share,
    as_tuple,
    failure_in_user_code,
    unknown_key,
)
from .pool import Claims, Pool, PoolSettings
from .problem import Compute, Contract, Optimizer, ProblemSchema
from .training import Data, Evaluate, Schema, Synthetic

__all__ = [
    "CUSTOM", "TARGET", "Auto", "Choice", "Claims", "Compute", "Contract", "Count", "Data", "Evaluate", "Extensible",
    "Group", "MethodSettings", "NonNegative", "NotLoaded", "ObjectiveSettings", "Optimizer", "Pool", "PoolSettings",
    "Positive", "PredictorSettings", "PricingSettings", "Probability", "ProblemSchema", "Reading", "Schema", "Seed",
    "Share", "Synthetic", "as_tuple", "failure_in_user_code", "unknown_key",
]  # fmt: skip
