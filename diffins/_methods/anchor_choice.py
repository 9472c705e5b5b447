"""How far joint training may take the predictor from least squares, as the inner folds decide it."""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import PerCell, ratio
from .._common.tracker import Tracker
from .._data.device_panel import PanelBlock, spliced
from .._data.panel import Panel
from .._data.splits import in_one_block, resampled_weights, sample_of_one_size
from .._learner.lagrangian import predictor_output
from .._learner.solver import Schedule
from .._learner.state import Hyperparameters, Periods, StaticConfig, Terms, Zones
from .._model import FirstFit, Index, Problem
from .._model.evidence import PriorSkill
from .._model.score import resampled
from .._runtime import ByCell, Summed, ZoneArray, exactly_over_zones, over_zones
from .training import CHUNK, set_up, take_steps


class Trial(NamedTuple):
    anchor: float  # as a share of the first trial's
    steps: int
    predictor_rate: float = Schedule.predictor_rate


class TrialOutcome(NamedTuple):
    falls: np.ndarray  # in risk, in the periods that were left out, and then in each resample of them
    unseen: ZoneArray  # each period's payouts under the fit that left it out
    by_fold: list[ZoneArray]  # all payouts under each fit


class InnerTrials:
    """Fits without each inner fold, on a sample of the zones. They share their start, and one compiled loop."""

    def __init__(self, panel: Panel, problem: Problem, first: FirstFit, tracker: Tracker) -> None:
        cells = max(Schedule.trial_cells, Schedule.trial_zones * panel.loss.size // len(panel.zones))
        sample = sample_of_one_size(panel.tested, cells, 0)
        if sample.blocks.compute.stream:  # it is small enough to stay on a device, where a step is far quicker
            sample = in_one_block(sample, np.arange(len(sample.zones)))
        # Fewer periods may leave no trigger within the limits on frequency.
        free = problem.changed(contract={"min_frequency": 0, "max_frequency": 1})
        self.problem = free.for_share(sample.total_exposure / panel.total_exposure)
        self.sample, self.tracker = sample, tracker
        # The periods that are left out have no weight, but keep their weather, to be paid on.
        self.parts = [replace(sample.only(fold.train, sample.loss), erased=sample.erased) for fold, _ in first.inner]
        self.setups = [
            (fold, set_up(part, self.problem, index, joint=True))
            for part, (fold, index) in zip(self.parts, first.inner, strict=True)
        ]
        self.draws = np.vstack([sample.period_weight, resampled_weights(sample, Schedule.trial_draws - 1, 0)])
        self.outcome = cache(self._outcome)

    def _outcome(self, trial: Trial) -> TrialOutcome:
        """Launch every fold's fit, and wait only for their score. That of a trial that diverges is not a number."""
        unseen, by_fold = self.sample.loss, list[ZoneArray]()  # each period is overwritten by its own fold
        for fold, setup in self.setups:
            self.tracker.within("inner folds").progress(len(by_fold), len(self.setups))
            pulls = {key: trial.anchor * getattr(setup.inputs.hyper, key) for key in ("squares_weight", "weight_decay")}
            setup = setup.with_hyper(steps=trial.steps, predictor_rate=trial.predictor_rate, **pulls)
            state, (zones, periods, hyper, _) = setup.state, setup.inputs
            for done in range(0, trial.steps, CHUNK):
                state, _ = take_steps(setup, state, min(CHUNK, trial.steps - done))
            common = {"config": setup.config, "shared": state.params.shared, "periods": periods, "hyper": hyper}
            by_fold.append(_payouts(setup.blocks, zones, state.params.zones.contract, **common))
            unseen = spliced(unseen, by_fold[-1], periods=fold.test)
        return TrialOutcome(resampled(self.sample, unseen, self.problem, self.draws).falls, unseen, by_fold)

    def falls(self, trial: Trial) -> np.ndarray:
        return self.outcome(trial).falls

    def quote_factor(self, trial: Trial) -> float:
        """Give how much more the fits pay in the periods that they were not trained on, if they do."""
        _, unseen, by_fold = self.outcome(trial)
        parts = zip((self.sample, *self.parts), (unseen, *by_fold), strict=True)
        left_out, *in_sample = (part.weighted(part.summary(payouts).mean) for part, payouts in parts)
        return max(float(ratio(left_out, np.mean(in_sample))), 1.0)

    def correlation(self, first: Index, second: Index) -> float:
        """Correlate two indexes within zones."""
        moments = _moments(self.sample, *(index.predict(self.sample.weather) for index in (first, second)))
        return float(ratio(moments[0], np.sqrt(moments[1] * moments[2])))


@over_zones
def _payouts(
    _: None, zones: Zones, own: Terms, *, config: StaticConfig, shared: Any, periods: Periods, hyper: Hyperparameters
) -> ByCell:
    index = zones.index_of(predictor_output(config, shared.predictor, zones, periods, None))
    return ByCell(hyper.loss_unit * config.form.payouts(shared.contract + own, index, zones, hyper.cap, 0.0)[1])


@exactly_over_zones
def _moments(block: PanelBlock, first: PerCell, second: PerCell) -> Summed:
    x, y = (each - block.mean(each)[:, None, None] for each in (first, second))
    return Summed([block.fitting_share @ block.mean(each) for each in (x * y, x**2, y**2)])


def _earned(leads: np.ndarray, by_chance: float = Schedule.lead_by_chance) -> float:
    """Give 0 for a lead of so many standard errors, rising to 1 for one standard error more."""
    error = np.hypot(np.std(leads[1:]), Schedule.least_error)
    return float(np.nan_to_num(np.clip(leads[0] / error - by_chance, 0.0, 1.0)))


class AnchorChoice(NamedTuple):
    problem: Problem  # with the chosen anchor and steps
    skill: PriorSkill  # what the trials show of the moved predictor, which its least-squares fit cannot
    figures: dict[str, Any]


def anchor_choice(trials: InnerTrials, problem: Problem) -> AnchorChoice:
    """Try ever freer training while each trial leads the last, and go as far as those leads are beyond chance."""
    least = Schedule.steps(trials.sample, problem, joint=True, surrogate=False)
    ladder = [Trial(anchor, max(steps, least)) for anchor, steps in Schedule.trials]
    position, share, furthest = 0.0, 1.0, ladder[0]
    for last, trial in pairwise(ladder):
        share *= _earned(trials.falls(trial) - trials.falls(last))
        if not share:
            break
        position, furthest = position + share, trial

    # Between two trials, take their geometric mean. Whole chunks of steps need no further program on an accelerator.
    allowed = np.log(ladder[:-1]).T
    anchor, steps, _ = (float(np.exp(np.interp(position, range(len(each)), each))) for each in allowed)
    chosen = Trial(
        float(f"{anchor:.2g}") if problem.predictor.anchor == "auto" else 1.0,
        CHUNK * round(steps / CHUNK) if problem.optimizer.steps == "auto" else least,
    )
    falls, anchor = trials.falls(chosen), chosen.anchor * Schedule.anchor(problem)
    unmoved = trials.falls(ladder[0]._replace(predictor_rate=0.0))
    # The gain is over a predictor that does not move. It flatters a little, as these same folds made the choice.
    figures = {"anchor": anchor, "inner_gain": float(np.nan_to_num(falls[0] - unmoved[0]))}
    figures["still_improving"] = _earned(trials.falls(furthest) - falls) == 1
    proven = _earned((1 - Schedule.material_gain) * falls - unmoved) * _earned(falls, Schedule.fall_by_chance)
    skill = PriorSkill(proven=proven, quote_factor=trials.quote_factor(chosen) if proven else 1.0)
    longer = {"steps": chosen.steps} if chosen.steps > least else {}  # else `auto` still allows restarts
    return AnchorChoice(problem.changed(predictor={"anchor": anchor}, optimizer=longer), skill, figures)
