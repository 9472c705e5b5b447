"""An index: a predictor's module with all its preprocessing, and the regressions that fit one."""

from .anomalies import Anomalies, BentAnomalies
from .index import Bag, Index, LinearModule, Observation, PredictorModule

__all__ = ["Anomalies", "Bag", "BentAnomalies", "Index", "LinearModule", "Observation", "PredictorModule"]
