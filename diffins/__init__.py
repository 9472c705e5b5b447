"""Learn an agricultural loss index and its insurance contracts together."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

# Names load on first use, so that the command line answers without importing JAX.
_HOMES = {
    "._jobs.train": ("train", "price"),
    "._jobs.compare": ("compare",),
    "._jobs.loading": ("arrays",),
    "._learner.arrays": ("Arrays",),
    "._learner.fit": ("fit",),
    "._jobs.pretrain": ("pretrain",),
    "._jobs.pool": ("pool",),
    "._jobs.sweep": ("sweep",),
    "._jobs.validate": ("validate",),
    "._jobs.run": ("Run", "load"),
    "._fetching.job": ("fetch",),
    "._common.errors": ("DiffinsError", "InputError", "SolveError"),
    "._settings": ("Compute", "Contract", "Data", "Evaluate", "Optimizer"),
    "._common.tracker": ("TrainingStep",),
    "._data.synthetic": ("synthetic_portfolio", "synthetic_daily"),
    "._model.index": ("Observation", "PredictorModule"),
    "._model.indemnity": ("cheapest_indemnity",),
    "._job_settings": ("Method", "Objective", "Predictor", "Pricing"),
    "._methods.custom": ("Payout",),
    "._jobs.lp_layer": ("LPLayer",),
}
_MODULES = ("covers", "losses", "measures")
__all__ = [*(name for names in _HOMES.values() for name in names), *_MODULES]

if TYPE_CHECKING:
    from . import covers as covers
    from . import losses as losses
    from . import measures as measures
    from ._common.errors import DiffinsError as DiffinsError
    from ._common.errors import InputError as InputError
    from ._common.errors import SolveError as SolveError
    from ._common.tracker import TrainingStep as TrainingStep
    from ._data.synthetic import synthetic_daily as synthetic_daily
    from ._data.synthetic import synthetic_portfolio as synthetic_portfolio
    from ._fetching.job import fetch as fetch
    from ._job_settings import Method as Method
    from ._job_settings import Objective as Objective
    from ._job_settings import Predictor as Predictor
    from ._job_settings import Pricing as Pricing
    from ._jobs.compare import compare as compare
    from ._jobs.loading import arrays as arrays
    from ._jobs.lp_layer import LPLayer as LPLayer
    from ._jobs.pool import pool as pool
    from ._jobs.pretrain import pretrain as pretrain
    from ._jobs.run import Run as Run
    from ._jobs.run import load as load
    from ._jobs.sweep import sweep as sweep
    from ._jobs.train import price as price
    from ._jobs.train import train as train
    from ._jobs.validate import validate as validate
    from ._learner.arrays import Arrays as Arrays
    from ._learner.fit import fit as fit
    from ._methods.custom import Payout as Payout
    from ._model.indemnity import cheapest_indemnity as cheapest_indemnity
    from ._model.index import Observation as Observation
    from ._model.index import PredictorModule as PredictorModule
    from ._settings import Compute as Compute
    from ._settings import Contract as Contract
    from ._settings import Data as Data
    from ._settings import Evaluate as Evaluate
    from ._settings import Optimizer as Optimizer


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module 'diffins' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
