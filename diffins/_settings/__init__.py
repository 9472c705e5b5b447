"""The typed schema of the settings, which the Python API and the Hydra configs share. It needs no JAX."""

from .choices import Choice, MethodSettings, ObjectiveSettings, PredictorSettings, PricingSettings
from .group import Extensible, Group, Reading, Seed, as_tuple
from .schema import Claims, Compute, Contract, Data, Evaluate, Optimizer, Pool, PoolSettings, Schema, Synthetic

__all__ = [
    "Choice", "Claims", "Compute", "Contract", "Data", "Evaluate", "Extensible", "Group", "MethodSettings",
    "ObjectiveSettings", "Optimizer", "Pool", "PoolSettings", "PredictorSettings", "PricingSettings", "Reading",
    "Schema", "Seed", "Synthetic", "as_tuple",
]  # fmt: skip
