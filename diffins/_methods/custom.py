"""A user's own method: a function from a fold's training arrays to a predictor or a payout."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .._common.arrays import ratio
from .._common.errors import DiffinsError, InputError
from .._common.options import CUSTOM, UsersCode, failure_in_user_code
from .._common.tracker import QUIET, Tracker
from .._data.panel import Panel
from .._data.splits import inner_folds
from .._learner.arrays import Arrays, ContractTerms, arrays_of
from .._learner.forms import Ramps
from .._model import Contracts, Design, FirstFit, Index, Problem, Scales
from .._model.predictors.custom import as_equinox, with_module
from .._model.predictors.linear import LinearPredictor
from .._model.projection import projected
from .._runtime import ZoneArray
from .base import AbstractMethod
from .learned import least_squares_index, safeguarded
from .training import fit_contracts

_FORM = "It must take the arrays, and return an Equinox module, that and its contracts, or a diffins.Payout."


class Payout(eqx.Module):
    """Mark a module that a method returns as the payout itself, so that no contract is fitted to it.

    Args:
        module: It is called as a predictor is, and gives the payout as a rate. That is held between 0 and
            `contract.cap`, and scaled down in any zone whose premium would pass a limit. If it does harm even in
            sample, nothing is sold. The run's `predicted_loss` is that output, and each zone's `slope` is its scale.

    Example:
        >>> def pay_on_heat(arrays):
        ...     return diffins.Payout(eqx.nn.Lambda(lambda features: 0.02 * (features[4] > 0.8)))
        >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, method=pay_on_heat, pricing="loading")
        >>> sorted(set(run.held_out.payout.round(6)))
        [0.0, 0.02]
    """

    module: Any


class CustomMethod(AbstractMethod):
    name = CUSTOM
    code: UsersCode

    runs_beside_others: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return f"The method {self.code.path}"

    def is_handed_a_built_in(self, problem: Problem) -> bool:
        """Tell whether the function needs a `predictor`, though the settings name no code for one."""
        wanted = inspect.signature(self.code.loaded).parameters.get("predictor") if callable(self.code.loaded) else None
        return bool(wanted and wanted.default is wanted.empty) and problem.predictor.name != CUSTOM

    def unused(self, problem: Problem) -> set[str]:
        keys = {"optimizer.least_squares_steps", "optimizer.batch_zones", "optimizer.early_stopping"}
        keys |= {f"predictor.{key}" for key in ("anchor", "bags", "ridge")}
        if self.is_handed_a_built_in(problem):
            return keys - {"predictor.ridge"} if problem.predictor.closed_form else {"predictor.anchor"}
        return keys if problem.predictor.name == CUSTOM else keys | {"predictor.name"}

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + ["predictor.from_run"] * (problem.predictor.from_run is not None)

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        tracker = replace(tracker, store=None)  # a checkpoint would be of an index that the method need not repeat
        index, terms = self._trained(panel, problem, tracker)
        if terms is None:
            design = fit_contracts(panel, problem, index, tracker, joint=False)
        else:
            design = _written(panel, problem, index, terms)

        # The checks on inner folds run the whole method four times more, so `auto` leaves them out.
        checked = replace(problem, predictor=LinearPredictor()).changed(
            contract={"withdraw": problem.contract.withdraw is True},
            pricing={"cross_fit": problem.pricing.cross_fit is True},
        )
        if not (checked.contract.withdraws or checked.pricing.cross_fit):
            return design
        folds = inner_folds(panel, problem.predictor.inner_fold_count)
        inner = [(fold, self._trained(panel.only(fold.train), problem, QUIET)[0]) for fold in folds]
        return safeguarded(panel, checked, FirstFit(index, inner), design)

    def _trained(self, panel: Panel, problem: Problem, tracker: Tracker) -> tuple[Index, ContractTerms | Payout | None]:
        offered, predictor, own = {"key": jax.random.key(problem.seed)}, problem.predictor, None
        if self.is_handed_a_built_in(problem):
            own = least_squares_index(panel, problem, tracker)
            offered["predictor"] = _as_type(own.module, jax.numpy.float32)
        arrays, index = arrays_of(panel, problem, own=own)
        if predictor.name == CUSTOM:
            offered["predictor"] = predictor.rebuilt(index, len(panel.sites), problem.seed).module
        module, terms = self._result(arrays, offered)
        module = _as_type(module, np.float64)
        is_built_in = own is not None and type(module) is type(own.module)  # the run then needs no code to pay
        index = replace(own, module=module) if own and is_built_in else with_module(index, module, panel)
        if isinstance(terms, Payout):
            index = replace(index, level=np.zeros(panel.site_shape), gain=np.ones(panel.site_shape))
        else:
            index = (predictor if own else LinearPredictor(predictor.scaling)).at_mean_loss(panel, index)
        if not np.isfinite(panel.summary(index.predict(panel.weather)).mean).all():
            raise InputError(f"{self.label} returns a predictor whose output is not finite. Lower its learning rate.")
        return index, terms

    def _result(self, arrays: Arrays, offered: dict[str, Any]) -> tuple[eqx.Module, ContractTerms | Payout | None]:
        if not callable(self.code.loaded):
            raise InputError(f"{self.label} cannot be called. {_FORM}")
        arguments = self.code.arguments(**offered)
        try:
            result = self.code.loaded(arrays, **arguments)
        except DiffinsError:
            raise
        except Exception as error:
            raise InputError(f"{self.label} fails ({failure_in_user_code(error)}). {_FORM}") from error
        module, terms = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        is_payout = isinstance(module, Payout)
        if not isinstance(terms, ContractTerms | None) or (is_payout and terms is not None):
            raise InputError(f"{self.label} returns a {type(terms).__name__} beside its module. {_FORM}")
        module, terms = (module.module, module) if is_payout else (module, terms)
        if not isinstance(module := as_equinox(module), eqx.Module):
            raise InputError(f"{self.label} returns a {type(module).__name__}. {_FORM}")
        return module, terms


def _as_type(module: Any, kind: Callable) -> Any:
    return jax.tree.map(lambda leaf: kind(leaf)[...] if eqx.is_inexact_array(leaf) else leaf, module)


def _written(panel: Panel, problem: Problem, index: Index, terms: ContractTerms | Payout) -> Design:
    """Write the exact contracts that the method's result stands for, within the limits."""
    predicted, learns_limit = index.predict(panel.weather), problem.contract.limit == "learned"
    if isinstance(terms, Payout):
        contracts, learns_limit = Contracts.ramps(1.0 * panel.known, 0.0 * panel.known, problem.contract.cap), False
    else:
        contracts = _ramps(panel, problem, np.asarray(terms.common + terms.departures), predicted)
    exact = projected(panel, problem, contracts, predicted, lowers_caps=learns_limit).fetched(panel, problem, predicted)
    return Design(index, exact.contracts, panel.zone_of_site, score=exact.score, predicted=predicted)


def _ramps(panel: Panel, problem: Problem, terms: np.ndarray, predicted: ZoneArray) -> Contracts:
    rules, most = problem.contract, problem.pricing.max_premium or np.inf
    if terms.shape != (len(panel.zones), 2 * rules.pieces + 1) or not np.isfinite(terms).all():
        raise InputError("The method's contracts are not finite, or not shaped like `arrays.contracts`. Train those.")
    scales = Scales.of(panel, panel.record.summary(predicted), rules.pooling != 0, most)
    terms = np.asarray(Ramps.within(terms, ratio(rules.cap, scales.loss_unit * scales.payout_unit)))
    return scales.contracts(terms, 0 * scales.spread, rules.cap, rules.limit == "learned")
