"""Every default of the learner, and the `Solver` that carries those and the settings through its three stages."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from .._common.arrays import Array, Scalar
from .._common.errors import InputError, listing
from .._data.panel import Panel
from .._model import AbstractPredictor, Problem
from .._model.predictors.custom import measured_in
from .._model.projection import Limits
from .forms import Form, Ramps
from .state import StaticConfig
from .step import DecayingAdam, UsersOptimiser


class Start(NamedTuple):
    trigger: float | None  # in spreads of the index; None places it by the tail
    smoothing: float


class Schedule:
    """Pooled contracts are not meant to fit every last sample. Free ones are, and so is a minimax."""

    # The first is the usual one. The others are sharp and far apart, so that each finds the minimum nearest to it.
    starts = (Start(None, 0.3), Start(-1.5, 0.05), Start(0.0, 0.05), Start(1.2, 0.05), Start(1.5, 0.05))
    # From trigger to exit, in spreads of the index: the worst few periods reach the limit, so that it has a gradient.
    # Pooled contracts stop early, and hold up a little better from a shorter one.
    free_ramp_length, pooled_ramp_length = 1.5, 1.25
    # At most one loss spread for each spread of the index, which is what a perfect index would be given.
    first_slope = 1.0
    # In loss spreads. Ending this smooth keeps a pooled contract from bending to single periods.
    pooled_smoothing = 0.05
    # Stopping early is part of the pooling, for any objective. Several pieces need longer than one ramp to take shape.
    pooled_steps, piecewise_steps = 40, 200
    # Enough to come within 0.1% of the LP. A minimax must also find its weights.
    free_steps, minimax_steps = 1000, 2000
    # Few samples make a jagged loss, and also a quick step, so up to this size the steps are multiplied.
    few_cells, patience, surrogate_patience = 2_500, 3, 10

    # The predictor starts at its least-squares fit, so it moves at this share of the contracts' rate.
    predictor_rate = 0.1
    # The squared error's weight for each unit of `predictor.anchor`. It keeps the index on the scale of a loss.
    squares_weight = 0.1
    # On fewer periods than this the tail is a handful of them, so the pull toward least squares grows fast.
    anchor_periods = 70
    # Under `auto`, `train` tries these anchors and steps on inner folds. The first is safe on any panel, and is that of
    # `fit`. The last is never taken: it only tells whether training stopped too soon.
    trials = ((1.0, 0), (0.01, 120), (0.001, 400), (0.0001, 1200))
    # They need only a sample of the zones, but enough periods to resample.
    trial_cells, trial_zones, trial_periods, trial_draws = 12_000, 32, 8, 200
    # In standard errors, what chance may give: a trial's lead over the last, and its fall in risk once it was chosen.
    lead_by_chance, fall_by_chance = 1.0, 2.0
    # Of a lead. However sure it is, a smaller one is not worth more training.
    least_error = 0.0003
    # Once moving the predictor gives this share of the fall, the trials judge the cover in place of least squares.
    material_gain = 0.1
    # `contract.pooling=auto` is this over the number of periods, so a longer history frees the zones.
    prior_periods = 32
    # The pull of a term sheet toward its start is this over the number of periods.
    sheet_decay = 0.02
    # Of the other terms' rate. A cap that is as free as they are grows to fit the record's worst seasons.
    sheet_cap_rate = 0.3
    # A predictor with no closed form is first fitted by least squares, from farther away and so with less restraint.
    least_squares = (("predictor_rate", 0.3), ("weight_decay", 0.02), ("squares_weight", 1))
    usual_least_squares_steps = 200
    # A zone's own terms move only when it is in the batch, so `auto` takes more steps, but at most this many times.
    most_batch_factor = 5
    # Simulated seasons in training. Ten of the usual ones lie in the worst 1%: a gradient needs no more, and the final
    # price is taken from many more. There is a most, since training holds every zone's index in each.
    usual_seasons, most_seasons = 64, 1000

    @staticmethod
    def fits_every_sample(problem: Problem) -> bool:
        return problem.contract.pooling == 0 or problem.objective.is_minimax

    @classmethod
    def anchor(cls, problem: Problem) -> float:
        return cls.trials[0][0] if problem.predictor.anchor == "auto" else problem.predictor.anchor

    @classmethod
    def has_trials(cls, panel: Panel, problem: Problem) -> bool:
        """Tell whether inner folds choose the anchor or the steps of joint training."""
        predictor, optimizer = problem.predictor, problem.optimizer
        has_own_schedule = optimizer.batch_zones or optimizer.early_stopping or predictor.trains_networks
        if has_own_schedule or predictor.prior_ramp or cls.fits_every_sample(problem):
            return False
        return "auto" in (predictor.anchor, optimizer.steps) and panel.independent_periods >= cls.trial_periods

    @classmethod
    def steps(cls, panel: Panel, problem: Problem, joint: bool, surrogate: bool) -> int:
        if problem.optimizer.steps != "auto":
            return problem.optimizer.steps
        if not cls.fits_every_sample(problem):
            return cls.piecewise_steps if problem.contract.pieces > 1 else cls.pooled_steps
        steps = cls.minimax_steps if problem.objective.is_minimax else cls.free_steps
        if panel.cell_count > cls.few_cells or joint:
            return steps
        return steps * (cls.surrogate_patience if surrogate else cls.patience)

    @classmethod
    def least_squares_steps(cls, problem: Problem) -> int:
        given = problem.optimizer.least_squares_steps
        if given != "auto":
            return given
        return cls.usual_least_squares_steps if problem.predictor.from_run is None else 0

    @classmethod
    def joint_steps(cls, panel: Panel, problem: Problem, batch_zones: int | None) -> int:
        steps = cls.steps(panel, problem, joint=True, surrogate=False)
        if batch_zones is None or problem.optimizer.steps != "auto":
            return steps
        return steps * min(-(-len(panel.zones) // batch_zones), cls.most_batch_factor)

    @classmethod
    def ramp_length(cls, problem: Problem) -> float:
        return cls.free_ramp_length if cls.fits_every_sample(problem) else cls.pooled_ramp_length

    @classmethod
    def last_smoothing(cls, problem: Problem, start: Start) -> float:
        if cls.fits_every_sample(problem):
            return problem.objective.finest_smoothing
        return min(cls.pooled_smoothing, start.smoothing)

    @classmethod
    def worth_restarts(cls, panel: Panel, problem: Problem, joint: bool, sells_nothing: Callable[[], bool]) -> bool:
        if problem.optimizer.steps != "auto":
            return False
        if problem.contract.pooling == 0 and not joint and len(panel.zones) == 1:
            return True  # a free contract has local minima, which no other zone averages out
        # No cover is a local minimum. But cover that only a search finds would be sold for its luck in sample.
        return (problem.objective.is_minimax or not problem.contract.withdraws) and sells_nothing()


class Numbers(NamedTuple):
    """The learner's real-valued settings, in their own units. They are traced."""

    cap: Scalar
    pooling: Scalar  # negative for `auto`
    anchor: Scalar
    l1: Scalar
    learning_rate: Scalar
    seed: Integer[Array, ""]


class Plan(NamedTuple):
    """What shapes the start of a fit."""

    seasons: int  # how many to simulate
    has_gaps: bool
    pooled: bool
    keeps_inputs: bool  # of the predictor


class Solver(eqx.Module):
    """All that the stages need of the settings, as a PyTree. Only `numbers` and `limits` have leaves."""

    numbers: Numbers
    limits: Limits
    config: StaticConfig = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)
    predictor: AbstractPredictor = eqx.field(static=True)
    is_joint: bool = eqx.field(static=True)
    start: Start = eqx.field(static=True)
    ramp_length: float = eqx.field(static=True)
    last_smoothing: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    least_squares_steps: int = eqx.field(static=True)
    sites: int = eqx.field(static=True)
    measured: int = eqx.field(static=True)  # variables of dated weather
    first_seed: int = eqx.field(static=True)  # of a built-in network's first weights

    @classmethod
    def of(
        cls, panel: Panel, problem: Problem, joint: bool, form: Form | None = None, start: Start = Schedule.starts[0]
    ) -> Self:
        """Work out every `auto`. Of the panel it reads only the shape, the gaps and the periods' weights."""
        predictor, contract, limits = problem.predictor, problem.contract, Limits.of(panel, problem)
        form = form or Ramps.of(panel, problem, joint)
        most_seasons = Schedule.usual_seasons if problem.pricer.scenarios == "auto" else Schedule.most_seasons
        plan = Plan(
            seasons=0 if form.is_surrogate else min(limits.seasons, most_seasons),
            has_gaps=panel.has_gaps,
            pooled=contract.pooling != 0,
            keeps_inputs=joint and not panel.blocks.is_large,
        )
        minimax, code = problem.objective.is_minimax, problem.optimizer.code
        optimiser = UsersOptimiser(code) if code else DecayingAdam(minimax)
        has_l1 = joint and predictor.l1 != 0
        config = StaticConfig(form, optimiser, minimax, l1=has_l1, uncertainty=limits.with_uncertainty)
        pooling = -1 if contract.pooling == "auto" else contract.pooling
        l1 = 0 if predictor.l1 == "auto" else predictor.l1
        anchor, rate = Schedule.anchor(problem), problem.optimizer.learning_rate
        numbers: Any = np.array([contract.cap, pooling, anchor, l1, rate], float)
        return cls(
            Numbers(*numbers, seed=np.array(problem.seed, np.uint32)),  # type: ignore[misc]
            limits,
            config,
            plan,
            predictor,
            is_joint=joint,
            start=start,
            ramp_length=Schedule.ramp_length(problem),
            last_smoothing=Schedule.last_smoothing(problem, start),
            steps=Schedule.steps(panel, problem, joint, form.is_surrogate),
            least_squares_steps=Schedule.least_squares_steps(problem),
            sites=len(panel.sites),
            measured=measured_in(panel),
            first_seed=problem.seed * predictor.draws_weights,  # so that other tasks stack whatever their seeds
        )

    def with_numbers(self, numbers: dict[str, Any]) -> Self:
        """Change real-valued settings, each named without its group. One that is switched off stays so."""
        places: dict[str, Callable] = {name: attrgetter(f"limits.{name}") for name in ("max_premium", "budget")}
        places |= {name: attrgetter(f"numbers.{name}") for name in Numbers._fields}
        for group in ("objective", "pricing"):
            own = [name for name, value in vars(getattr(self.limits, group)).items() if isinstance(value, jax.Array)]
            places |= {name: attrgetter(f"limits.{group}.{name}") for name in own}
        is_on = {"pooling": self.plan.pooled, "l1": self.config.l1, "uncertainty_loading": self.config.uncertainty}
        known, solver = [name for name in places if is_on.get(name, name != "seed")], self
        for name, value in numbers.items():
            if name not in known or jnp.ndim(value := np.inf if value is None else value):
                raise InputError(f"{name} cannot be replaced so. Give a single number for any of {listing(known, 20)}.")
            solver = eqx.tree_at(places[name], solver, jnp.asarray(value, jnp.float32))
        return solver

    def for_predictor(self, predictor: AbstractPredictor) -> Self:
        return replace(self, predictor=predictor, config=replace(self.config, l1=False))

    def for_joint_training(self, **changes: Any) -> Self:
        plan, form = self.plan._replace(keeps_inputs=True, **changes), replace(self.config.form, flat_sums=False)
        return replace(self, is_joint=True, plan=plan, config=replace(self.config, form=form))

    def for_least_squares(self) -> Self:
        return replace(self.for_joint_training(seasons=0), steps=self.least_squares_steps)
