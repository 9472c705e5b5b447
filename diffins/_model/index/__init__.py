"""An index: a predictor's module with all its preprocessing, and the regressions that fit one."""

from .index import Anomalies, Bag, BentAnomalies, Index, LinearModule, Observation, PredictorModule

__all__ = ["Anomalies", "Bag", "BentAnomalies", "Index", "LinearModule", "Observation", "PredictorModule"]
