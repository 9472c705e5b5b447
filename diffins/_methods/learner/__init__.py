"""The gradient learner: one training loop for every predictor, objective and contract config."""

from .fit import fit_contracts, fit_each, fit_least_squares, fit_on_predictions, fit_predictor

__all__ = ["fit_contracts", "fit_each", "fit_least_squares", "fit_on_predictions", "fit_predictor"]
