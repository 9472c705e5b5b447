"""A user's own method: a function from a fold's training arrays to a predictor, with or without its contracts."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .._common.errors import DiffinsError, InputError
from .._common.options import CUSTOM, UsersCode, failure_in_user_code
from .._common.tracker import Tracker
from .._data.panel import Panel
from .._data.splits import inner_folds
from .._learner.arrays import ContractTerms, arrays_of, written_contracts
from .._model.design import Design
from .._model.index import Index
from .._model.predictors import FirstFit
from .._model.predictors.custom import with_module
from .._model.predictors.linear import LinearPredictor
from .._model.problem import Problem
from .base import AbstractMethod
from .learned import safeguarded
from .training import fit_contracts


class CustomMethod(AbstractMethod):
    name = CUSTOM
    code: UsersCode

    runs_beside_others: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return f"The method {self.code.path}"

    def unused(self, problem: Problem) -> set[str]:
        keys = {"optimizer.least_squares_steps", "optimizer.batch_zones", "optimizer.early_stopping"}
        keys |= {f"predictor.{key}" for key in ("anchor", "bags", "ridge")}
        return keys if problem.predictor.name == CUSTOM else keys | {"predictor.name"}

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + ["predictor.from_run"] * (problem.predictor.from_run is not None)

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        index, terms = self._trained(panel, problem)
        if terms is None:  # no checkpoint, as that would be for an index that the method need not repeat
            design = fit_contracts(panel, problem, index, replace(tracker, store=None), joint=False)
        else:
            predicted = index.predict(panel.weather)
            contracts, score = written_contracts(panel, problem, terms, predicted)
            design = Design(index, contracts, panel.zone_of_site, score=score, predicted=predicted)

        # The checks on inner folds run the whole method four times more, so `auto` leaves them out.
        checked = replace(problem, predictor=LinearPredictor()).changed(
            contract={"withdraw": problem.contract.withdraw is True},
            pricing={"cross_fit": problem.pricing.cross_fit is True},
        )
        if not (checked.contract.withdraws or checked.pricing.cross_fit):
            return design
        folds = inner_folds(panel, problem.predictor.inner_fold_count)
        inner = [(fold, self._trained(panel.only(fold.train), problem)[0]) for fold in folds]
        return safeguarded(panel, checked, FirstFit(index, inner), design, tracker)

    def _trained(self, panel: Panel, problem: Problem) -> tuple[Index, ContractTerms | None]:
        function, (arrays, index) = self.code.loaded, arrays_of(panel, problem)
        remedy = "It must take the arrays, and return an Equinox module, or that and its contracts."
        if not callable(function):
            raise InputError(f"{self.label} cannot be called. {remedy}")
        offered: dict[str, Any] = {"key": jax.random.key(problem.seed)}
        if problem.predictor.name == CUSTOM:
            offered["predictor"] = problem.predictor.rebuilt(index, len(panel.sites), problem.seed).module
        arguments = self.code.arguments(**offered)
        try:
            result = function(arrays, **arguments)
        except DiffinsError:
            raise
        except Exception as error:
            raise InputError(f"{self.label} fails ({failure_in_user_code(error)}). {remedy}") from error
        module, terms = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        if not isinstance(module, eqx.Module) or not isinstance(terms, ContractTerms | None):
            raise InputError(f"{self.label} returns a {type(module if terms is None else terms).__name__}. {remedy}")
        module = jax.tree.map(lambda x: np.asarray(x, np.float64) if eqx.is_inexact_array(x) else x, module)
        index = LinearPredictor(scaling=problem.predictor.scaling).at_mean_loss(
            panel, with_module(index, module, panel)
        )
        if not np.isfinite(panel.summary(index.predict(panel.weather)).mean).all():
            raise InputError(f"{self.label} returns a predictor whose output is not finite. Lower its learning rate.")
        return index, terms
