"""Designs for the learner to beat: a percentile ramp, a plain short index, the strike method, and the LP."""

import itertools
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from pydantic import BeforeValidator, Field

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._common.options import Count
from .._common.smoothing import bisect
from .._common.tracker import Tracker
from .._data.device_panel import PanelBlock
from .._data.panel import Panel
from .._data.splits import sampled_values
from .._model import AbstractPricing, Contracts, Design, Index, Problem
from .._model.index.preprocessing import standardised
from .._model.index.ridge import Ridge
from .._model.index.zone_regression import zone_regressions
from .._model.predictors.linear import Linear, LinearPredictor
from .._model.projection import Ramp, project, within_frequency, within_limits
from .._model.scenarios import simulation_of
from .._model.score import score
from .._model.sheet.smooth import of_covers
from .._runtime import ZoneArray, exactly_over_zones
from .._settings import as_tuple
from .base import OBSERVED_PRICES, AbstractMethod
from .learned import least_squares_index
from .linear_program import beyond_the_lp
from .sheet_pricing import at_percentiles


class PercentileMethod(AbstractMethod):
    """What practitioners often sell: a least-squares index under a ramp between two percentiles, with no training."""

    name = "percentile"
    label = "The percentile ramp"

    # It pays about one season in three, and in full one in twelve. Trained contracts have limits of about this size.
    ramp: ClassVar[Ramp] = Ramp(0.68, 0.92, 1.5)

    makes_sheets: ClassVar[bool] = True

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        index = least_squares_index(panel, problem, tracker)
        contracts = self.ramp.contracts(panel, problem, index.predict(panel.weather), panel.losses.deviation)
        return Design(index, contracts, panel.zone_of_site)

    def sheet_design(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        covers = self.covers_for(panel.tested, problem, tracker)
        return at_percentiles(panel, problem, of_covers(covers, panel, problem))

    def unsupported(self, problem: Problem) -> list[str]:
        of_sheets = ["sheet="] * (problem.sheet is not None)
        of_sheets += ["a sheet on a pretrained index"] * bool(problem.is_sheet and not problem.predictor.needs_outcomes)
        return super().unsupported(problem) + self.several_pieces(problem) + of_sheets


class _OwnRegression(AbstractMethod):
    """A method that puts a single ramp on a regression of its own, unless the predictions are given."""

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + self.several_pieces(problem) + self.measurements(problem)

    def unused(self, problem: Problem) -> set[str]:
        return super().unused(problem) | self.keys_of_the_predictor(problem)


class Baseline(_OwnRegression):
    """The three features that best explain the losses, with one set of weights, and the best ramp of a small grid.

    All zones share the ramp's trigger, exit and limit. A zone for which it is too dear has its limit cut.
    """

    name = "baseline"
    label = "The plain baseline"

    features: ClassVar[int] = 3
    # Beyond this many, only those most correlated with the loss are tried, which bounds the search at 10,000 fits.
    candidates: ClassVar[int] = 40
    # Quantiles of the index: from paying every second period to one in ten, and from nearly all-or-nothing to gradual.
    triggers: ClassVar[tuple[float, ...]] = (0.5, 0.65, 0.8, 0.9)
    exits: ClassVar[tuple[float, ...]] = (0.75, 0.85, 0.92, 0.98)
    limits: ClassVar[tuple[float, ...]] = (0.5, 1.0, 1.5, 2.5, 4.0)  # in loss spreads

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        predictor = problem.predictor
        index, chosen = self._index(panel) if predictor.trainable else (predictor.fit(panel, 0).index, [0])
        predicted = index.predict(panel.weather)
        seasons = simulation_of(panel, predicted, problem.pricer.scenario_count(panel))
        ramps = self._ramps(panel, problem, predicted)
        ramps = [
            ramp.scaled(self._affordable(panel, problem, ramp.payouts(predicted, None, seasons))) for ramp in ramps
        ]
        best = min(ramps, key=lambda ramp: score(panel, ramp.payouts(predicted, None, seasons), problem).objective)
        contracts = project(panel, problem, best, predicted, lowers_caps=True)
        return Design(index, contracts, panel.zone_of_site, {"features": [panel.feature_names[n] for n in chosen]})

    def _index(self, panel: Panel) -> tuple[Index, list[int]]:
        """Least squares on the subset `S` with the largest explained variance, `r_Sᵀ G_SS⁻¹ r_S`."""
        index, sites = standardised(panel, LinearPredictor()), len(panel.sites)
        one_term, no_regions, recentred = np.ones((sites, 1)), np.zeros((sites, 0)), panel.has_weather is not None
        moments = Ridge(panel, index, index.transform.size, one_term, no_regions, [], recentred).moments()[0, 0]
        gram, relation = moments[:-1, :-1], moments[:-1, -1]
        tried = np.argsort(-np.abs(relation), kind="stable")[: self.candidates]
        subsets = np.array(list(itertools.combinations(np.sort(tried), min(self.features, len(tried)))))
        grams = gram[subsets[:, :, None], subsets[:, None, :]] + 1e-6 * np.eye(subsets.shape[1])
        slopes = np.linalg.solve(grams, relation[subsets][..., None])[..., 0]
        best, weights = np.vecdot(slopes, relation[subsets]).argmax(), np.zeros(len(relation))
        weights[subsets[best]] = slopes[best]
        return LinearPredictor().at_mean_loss(panel, replace(index, module=Linear(weights))), subsets[best].tolist()

    def _ramps(self, panel: Panel, problem: Problem, predicted: ZoneArray) -> list[Contracts]:
        normal = panel.summary(predicted).mean
        above_normal = sampled_values(panel, predicted, less=normal)
        spread = panel.average(panel.losses.deviation)
        limits = np.unique(np.minimum(spread * np.array(self.limits), problem.contract.cap))
        ramps = [Contracts.ramps(0 * normal, 0 * normal, 0.0)]
        for start, end in itertools.product(*(np.quantile(above_normal, q) for q in (self.triggers, self.exits))):
            for limit in limits if end > start else ():
                slope = limit / (end - start) * panel.known
                ramps.append(Contracts.ramps(slope, -slope * (normal + start), limit * panel.known))
        return ramps

    @staticmethod
    def _affordable(panel: Panel, problem: Problem, payouts: ZoneArray) -> np.ndarray:
        """Give the share that each zone can afford, near enough to rank the ramps. The winner is projected exactly."""
        pricing = problem.pricer
        premium = pricing.price(panel, payouts).premium
        factor = np.ones(len(premium))
        if pricing.max_premium is not None:
            factor = np.minimum(ratio(pricing.max_premium, premium), 1)
        if pricing.budget is not None:
            factor *= min(ratio(pricing.budget, panel.total_exposure * panel.weighted(factor * premium)), 1.0)
        return factor


_HALVINGS = 40  # of the range of strikes, which leaves a part in 10¹²


class Strike(_OwnRegression):
    """The status quo of Chantarat et al.: a regression for each zone, paying the predicted loss above a strike."""

    name = "strike"
    label = "The strike method"
    strikes: Annotated[tuple[float, ...], BeforeValidator(as_tuple), Field(min_length=1)] = (0.1, 0.15, 0.2, 0.25, 0.3)
    selection: Annotated[float, Field(ge=0, lt=1)] = 0.25

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        tracker.progress(0, 1)
        seen = np.flatnonzero(panel.period_weight * panel.tally.has_outcomes)
        selection = np.isin(np.arange(len(panel.periods)), seen[len(seen) - round(self.selection * len(seen)) :])
        if not 0 < selection.sum() < len(seen) or not panel.only(~selection).known.any():
            selection = np.zeros_like(selection)
        trial = _regressions(panel.only(~selection), problem).predict(panel.weather)
        candidates = np.array(self.strikes) * problem.contract.cap
        chosen = best_strikes(panel, trial, selection if selection.any() else ~selection, candidates)

        index = _regressions(panel, problem)
        contracts = Contracts.ramps(1.0 * panel.known, -chosen * panel.known, problem.contract.cap * panel.known)
        predicted = index.predict(panel.weather)
        affordable = _raised(panel, problem.pricer, contracts, predicted)
        affordable = within_frequency(panel, affordable, predicted, problem.contract)
        # A strike that had to come down again is paid for with its slope.
        if problem.contract.limits_frequency or problem.contract.min_payout:
            affordable = within_limits(panel, problem, affordable, predicted)
        raised = int(np.sum(affordable.intercept < contracts.intercept))
        return Design(index, affordable, panel.zone_of_site, {"strikes_raised_to_meet_the_limits": raised})

    def requirements(self) -> dict[str, Any]:
        return {"pricing.scenarios": 0}


def _regressions(panel: Panel, problem: Problem) -> Index:
    return zone_regressions(panel) if problem.predictor.trainable else problem.predictor.fit(panel, problem.seed).index


def best_strikes(panel: Panel, predicted: ZoneArray, periods: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Choose, for each zone, the strike whose regression of actual on predicted insured losses has the largest slope.

    A zone in which no candidate would have paid takes the strike that is best for all zones together.
    """
    cross, squares = _insured_moments(panel, predicted, periods=periods, candidates=candidates)
    slopes = np.where(squares > 0, ratio(cross, squares), -1.0)
    overall = ratio(cross.sum(axis=0), squares.sum(axis=0)).argmax()
    return candidates[np.where(slopes.max(axis=1) >= 0, slopes.argmax(axis=1), overall)]


@exactly_over_zones
def _insured_moments(
    block: PanelBlock, predicted: PerCell, *, periods: Bool[Array, " periods"], candidates: Float[Array, " strikes"]
) -> tuple[Float[Array, "zones strikes"], Float[Array, "zones strikes"]]:
    def at(level: Scalar) -> tuple[PerZone, PerZone]:
        actual, expected = jnp.maximum(block.loss - level, 0.0), jnp.maximum(predicted - level, 0.0) * periods
        return block.mean(expected * actual), block.mean(expected**2)

    return jax.tree.map(jnp.transpose, jax.lax.map(at, candidates))


def _raised(panel: Panel, pricing: AbstractPricing, contracts: Contracts, predicted: ZoneArray) -> Contracts:
    """The published method has no premium limit. Under one, strikes rise until it holds."""
    from scipy.optimize import brentq  # which other methods need not wait for

    least, price = -contracts.intercept, pricing.price(panel, contracts.payouts(predicted))
    if pricing.excess(panel, price.premium) <= 0:
        return contracts

    def within(allowance: float) -> Contracts:
        return contracts.with_trigger(_strikes(panel.record, predicted, least, contracts.cap, allowance=allowance))

    affordable, most = [0.0], panel.largest(price.expected)

    def excess(allowance: float) -> float:
        found = pricing.excess(panel, pricing.price(panel, within(allowance).payouts(predicted)).premium)
        if found <= 0:
            affordable.append(allowance)
        return found

    if most and excess(most) > 0:
        brentq(excess, 0.0, most, xtol=1e-4 * most, disp=False)
    allowance = max(affordable)  # the root itself may lie just beyond the limit
    return within(allowance).scaled(np.full(len(least), 1.0 * (allowance > 0)))


@exactly_over_zones
def _strikes(block: PanelBlock, predicted: PerCell, least: PerZone, cap: PerZone, *, allowance: Scalar) -> PerZone:
    """The lowest from `least` up at which each zone's expected payout is within the allowance."""

    def too_dear(strikes: PerZone) -> Bool[Array, " zones"]:
        return block.mean(jnp.clip(predicted - strikes[:, None, None], 0.0, cap[:, None, None])) > allowance

    never = jnp.maximum(block.extent(predicted)[1], least)
    return bisect(too_dear, least, jnp.where(too_dear(least), never, least), _HALVINGS)


class LP(AbstractMethod):
    """Velarde's method: a least-squares predictor, then the contracts from the LP."""

    name = "lp"
    label = "The LP"
    solver: Literal["clarabel", "highs"] = "clarabel"
    max_cells: Count = 200_000

    slow: ClassVar[bool] = True
    runs_beside_others: ClassVar[bool] = False

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        from .linear_program.program import solve  # cvxpy takes a second to import, which other methods need not wait

        self.refuse_more_than(self.max_cells, panel)
        index = least_squares_index(panel, problem, tracker)
        predicted = index.predict(panel.weather)
        tracker.progress(0, 1)
        solution = solve(panel, problem, predicted.host, self.solver)
        details = {"lp_optimum": solution.optimum, "sensitivities": solution.sensitivities}
        return Design(index, project(panel, problem, solution.contracts, predicted), panel.zone_of_site, details)

    def requirements(self) -> dict[str, Any]:
        return {"pricing.allocation": "equal"} | OBSERVED_PRICES  # a share in proportion to payouts is not linear

    def unsupported(self, problem: Problem) -> list[str]:
        return super().unsupported(problem) + beyond_the_lp(problem)
