"""How long training runs, how its smoothing shrinks, and where it starts."""

from collections.abc import Callable
from typing import NamedTuple

from .._data.panel import Panel
from .._model.problem import Problem


class Start(NamedTuple):
    trigger: float | None  # in spreads of the index; None places it by the tail
    smoothing: float


class Schedule:
    """Pooled contracts are not meant to fit every last sample. Free ones are, and so is a minimax."""

    # The first is the usual one. The others are sharp and far apart, so that each finds the minimum nearest to it.
    starts = (Start(None, 0.3), Start(-1.5, 0.05), Start(0.0, 0.05), Start(1.2, 0.05), Start(1.5, 0.05))
    # From trigger to exit, in spreads of the index: the worst few periods reach the limit, so that it has a gradient.
    # Pooled contracts stop early, and hold up a little better from a shorter one.
    first_ramp_length, pooled_ramp_length = 1.5, 1.25
    # At most one loss spread for each spread of the index, which is what a perfect index would be given.
    first_slope = 1.0
    # In loss spreads. Ending this smooth keeps a pooled contract from bending to single periods.
    pooled_smoothing = 0.05
    # Several pieces need longer than one ramp to take shape.
    piecewise_steps = 200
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

    @staticmethod
    def fits_every_sample(problem: Problem) -> bool:
        return problem.contract.pooling == 0 or problem.objective.is_minimax

    @classmethod
    def steps(cls, panel: Panel, problem: Problem, joint: bool, surrogate: bool) -> int:
        if problem.optimizer.steps != "auto":
            return problem.optimizer.steps
        if not cls.fits_every_sample(problem):
            for_pieces = cls.piecewise_steps if problem.contract.pieces > 1 else 0
            return max(problem.objective.pooled_steps, for_pieces)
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
        return (problem.objective.can_stall or problem.objective.is_minimax) and sells_nothing()
