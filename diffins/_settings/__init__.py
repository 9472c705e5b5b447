"""The typed schema of the settings, which the Python API and the Hydra configs share. It needs no JAX."""

from .choices import Choice, MethodSettings, ObjectiveSettings, PredictorSettings, PricingSettings
from .group import Extensible, Group, Reading, Seed, as_tuple
from .pool import Claims, Pool, PoolSettings
from .schema import Compute, Contract, Data, Evaluate, Optimizer, Schema, Synthetic

__all__ = [
    "Choice", "Claims", "Compute", "Contract", "Data", "Evaluate", "Extensible", "Group", "MethodSettings",
    "ObjectiveSettings", "Optimizer", "Pool", "PoolSettings", "PredictorSettings", "PricingSettings", "Reading",
    "Schema", "Seed", "Synthetic", "as_tuple",
]  # fmt: skip
