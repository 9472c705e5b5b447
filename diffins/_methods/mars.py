"""Model-based annealing random search (Hu and Hu), with the schedules of Fan, Tan and Zhang.

It searches the weights and intercept of one linear payout line, which each zone scales by its loss spread. It needs
no gradient, so its objective is the exact one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Integer

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._common.options import Count, recast
from .._common.tracker import Tracker
from .._data.panel import Panel
from .._data.splits import in_one_block
from .._learner.lagrangian import Minimax, capital_smoothing
from .._learner.state import Inputs, StaticConfig
from .._model import Contracts, Design, Index, Problem
from .._model.predictors.linear import Linear, LinearPredictor
from .._model.predictors.sequence import NetworksAndRidge
from .._model.projection import project
from .._runtime import Common, fetch, program
from .base import OBSERVED_PRICES, AbstractMethod, keys_of
from .learned import L1Penalty
from .training import set_up

_NEGLIGIBLE_SMOOTHING = 1e-5  # below what float32 tells apart in a risk


class MARS(AbstractMethod):
    name = "mars"
    iterations: Count = 500
    max_cells: Count = 200_000

    # The search needs a bounded region. In standard deviations of the first distribution.
    box: ClassVar[float] = 3.0
    iterations_between_reports: ClassVar[int] = 50

    def fit(self, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
        self.refuse_more_than(self.max_cells, panel)
        if problem.predictor.l1 == "auto":
            return L1Penalty.design(self, panel, problem, tracker)
        index, coefficients = search(panel, problem, self.iterations, tracker)
        return design_from(panel, problem, index, coefficients.mean(axis=0))

    def requirements(self) -> dict[str, Any]:
        return OBSERVED_PRICES

    def unsupported(self, problem: Problem) -> list[str]:
        """Name what it cannot express. It searches one ramp on a linear index."""
        is_linear = problem.predictor.closed_form and not isinstance(problem.predictor, NetworksAndRidge)
        others = self.measurements(problem) if is_linear else [f"predictor={problem.predictor.name}"]
        return self.several_pieces(problem) + others

    def unused(self, problem: Problem) -> set[str]:
        own_keys = keys_of(problem, "predictor") - keys_of(replace(problem, predictor=LinearPredictor()), "predictor")
        return (super().unused(problem) - {"predictor.bags"}) | own_keys


class SearchState(NamedTuple):
    mean: Float[Array, "*seeds coefficients"]
    variance: Float[Array, "*seeds coefficients"]
    best: Float[Array, "*seeds coefficients"]
    least: Float[Array, "*seeds"]


def _first_spread(size: int) -> np.ndarray:
    """Give the first standard deviation of the intercept and each weight, so that either moves the payout line by about
    one loss spread.
    """
    return np.array([1, *[size**-0.5] * (size - 1)], np.float32)


def schedules(iteration: Int[Array, ""], least: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The smoothing rate, the number of candidates and the temperature."""
    candidates = jnp.maximum(4, jnp.floor(iteration**0.502))
    return (iteration + 100) ** -0.501, candidates, jnp.abs(least) / jnp.log1p(iteration) + 1e-12


def _iterated(
    objective: Callable, most: int, key: Integer[Array, "2"], iteration: Int[Array, ""], search: SearchState
) -> SearchState:
    """Draw at `most` so many candidates for one seed, and move its distribution toward the better ones."""
    size = len(search.mean)
    noise = jax.random.normal(jax.random.fold_in(jax.random.wrap_key_data(key), iteration), (most, size))
    points = search.mean + jnp.sqrt(search.variance) * noise
    rate, candidates, _ = schedules(iteration * 1.0, search.least)
    valid = (jnp.arange(most) < candidates) & jnp.all(jnp.abs(points) <= MARS.box * _first_spread(size), axis=1)

    def with_value(number: Int[Array, ""], values: Float[Array, " candidates"]) -> Float[Array, " candidates"]:
        return values.at[number].set(objective(coefficients=points[number]))

    # One candidate at a time: the count grows with the iteration, and a candidate's samples stay in the cache.
    values = jnp.where(valid, jax.lax.fori_loop(0, candidates.astype(int), with_value, jnp.zeros(most)), jnp.inf)
    best = jnp.where(values.min() < search.least, points[values.argmin()], search.best)
    least = jnp.minimum(values.min(), search.least)
    # Boltzmann weights over the density that the points were drawn from.
    log_weight = 0.5 * jnp.sum(noise**2, axis=1) - values / schedules(iteration * 1.0, least)[2]
    weight = jax.nn.softmax(jnp.where(valid, log_weight, -1e30))
    rate *= valid.any()
    mean = search.mean + rate * (weight @ points - search.mean)
    variance = (1 - rate) * (search.variance + (search.mean - mean) ** 2) + rate * weight @ (points - mean) ** 2
    return SearchState(mean, variance, best, least)


@partial(program, repeats=500)
def _advance(
    _: None, *, most: int, searches: SearchState, keys: Integer[Array, "seeds 2"], span: Int[Array, "2"], **fixed: Any
) -> Common:
    """Take each seed through the iterations of the `span`. The `fixed` arguments are those of `exact_objective`."""
    objective = partial(exact_objective, None, **fixed)

    def one_seed(search: SearchState, key: Integer[Array, "2"]) -> SearchState:
        return jax.lax.fori_loop(span[0], span[1], partial(_iterated, objective, most, key), search)

    return Common(jax.vmap(one_seed)(searches, keys))


def search(
    panel: Panel, problem: Problem, iterations: int, tracker: Tracker, stop_after: int | None = None
) -> tuple[Index, np.ndarray]:
    """The index that was searched over, and each seed's best coefficients."""
    if not problem.predictor.trainable:  # a given prediction is paid on as it stands, whatever the season
        panel = replace(panel, seasons=[], season=0 * panel.season)
    index = recast(problem.predictor, LinearPredictor).fit(panel, problem.seed).index
    panel = in_one_block(panel, np.arange(len(panel.zones)))
    setup = set_up(panel, problem, index, joint=True)
    seeds, size = problem.predictor.bags, index.transform.size + 1
    origin, common = np.zeros((seeds, size), np.float32), {"config": setup.config, "inputs": setup.inputs}
    uninsured = fetch(exact_objective(panel.blocks, **common, coefficients=origin[0]))
    searches = SearchState(origin, origin + _first_spread(size) ** 2, origin, np.full(seeds, uninsured, np.float32))
    common |= {"keys": jax.random.key_data(jax.random.split(jax.random.key(problem.seed), seeds))}
    common |= {"most": max(4, int(iterations**0.502))}
    iterations = stop_after or iterations
    for first in range(1, iterations + 1, MARS.iterations_between_reports):
        last = min(first + MARS.iterations_between_reports - 1, iterations)
        searches = fetch(_advance(panel.blocks, **common, searches=searches, span=np.array([first, last + 1])))
        tracker.progress(last, iterations)
    return index, searches.best


def design_from(panel: Panel, problem: Problem, index: Index, coefficients: np.ndarray) -> Design:
    """The design whose payout line is `gain · (coefficients[0] + coefficients[1:] · inputs)`."""
    level, gain = (np.vecdot(panel.tally.unit_chance, values[panel.site]) for values in (index.level, index.gain))
    zone = panel.zone_of_site
    index = replace(index, level=level[zone], gain=gain[zone], module=Linear(coefficients[1:]))
    contracts = Contracts.ramps(1.0 * panel.known, gain * coefficients[0] - level, problem.contract.cap)
    if not problem.predictor.trainable:  # the same line, as a contract on the feature itself
        blank = replace(panel.weather, visible=np.zeros(len(panel.periods), bool))
        at_zero = contracts.line(panel.summary(index.predict(blank)).mean)
        slope = gain * index.transform.projection.item() * coefficients[1]
        index = problem.predictor.fit(panel, problem.seed).index
        contracts = Contracts.ramps(slope, at_zero, contracts.cap).scaled(1.0 * (slope > 0))
    return Design(index, project(panel, problem, contracts, index.predict(panel.weather)), zone)


@program
def exact_objective(
    _: None, *, config: StaticConfig, inputs: Inputs, coefficients: Float[Array, " coefficients"]
) -> Scalar:
    """Give the exact objective of one linear payout line, in standardised units and with the L1 penalty.

    A zone over a premium limit is first scaled down to it.
    """
    zones, periods, hyper = inputs.zones, inputs.periods, inputs.hyper
    block, pricing, unit = zones.outcomes(periods), hyper.pricing, hyper.loss_unit
    gain = block.mean(ratio(1.0, zones.target_gain)[..., None])
    line = gain[:, None, None] * (coefficients[0] + zones.inputs @ coefficients[1:])

    def priced(line: PerCell) -> tuple[PerCell, PerZone]:
        """Give the payouts and premiums, in the units of the loss."""
        payout = unit * jnp.clip(line, 0.0, hyper.cap)
        expected, rates = block.mean(payout), block.exposed(payout) * periods.presence
        width = capital_smoothing(rates, periods.portfolio_weight, _NEGLIGIBLE_SMOOTHING)
        charge = pricing.smoothed_charge(rates, rates, periods.portfolio_weight, width)
        basis = pricing.allocation_basis(expected)
        premium = pricing.zone_premium(expected, payout, block.mean) + charge * ratio(basis, zones.share @ basis)
        return payout, pricing.gross(premium)

    premium = priced(line)[1] / unit + 1e-12
    affordable = jnp.minimum(hyper.max_premium / premium, hyper.budget / (zones.share @ premium))
    payout, premium = priced(line * jnp.minimum(affordable, 1.0)[:, None, None])
    risk = hyper.objective.exact(*block.samples(unit * zones.loss + premium[:, None, None] - payout))
    risk = jnp.where(jnp.isnan(risk), jnp.inf, risk) / (unit * hyper.risk_scale)
    penalty = hyper.l1 * (zones.importance @ gain) * jnp.abs(coefficients[1:]).sum()
    return (Minimax.worst(zones, risk) if config.minimax else zones.importance @ risk) + penalty
