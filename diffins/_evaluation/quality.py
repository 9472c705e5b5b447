"""The held-out figures that the field uses, for each zone and in total, and how sure the fall in risk is."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common.arrays import Array, ratio, share_of
from .._common.options import recast
from .._common.smoothing import bisect
from .._common.tracker import Tracker
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._data.splits import resampled_weights
from .._job_settings import Settings
from .._methods.training import fit_on_predictions
from .._model import AbstractObjective, Price, Problem
from .._model.contracts import is_paid
from .._model.objectives.built_in import Utility
from .._model.prices import Paid
from .._model.problem import TrainingRules
from .._model.quantiles import value_at_risk
from .._model.score import Resampled, Score, fall, interval, resampled, risks, unfetched_score
from .._runtime import ByCell, Common, Summed, ZoneArray, exact_program, exactly_over_zones, fetch
from .._runtime.side_by_side import side_by_side
from .._settings import Optimizer
from .held_out import HeldOut

Figures = tuple[dict[str, Any], dict[str, Any]]  # for each zone, and in total


def intervals(panel: Panel, payouts: ZoneArray, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    tracker.within("intervals").progress(0, 1)
    draws = resampled_weights(panel, settings.evaluate.resamples, settings.seed)
    return verdicts_of(panel, result, resampled(panel, payouts, settings.problem, draws))


def verdicts_of(panel: Panel, result: Score, found: Resampled) -> Figures:
    low, high, (least, most) = found.low, found.high, interval(found.falls)
    # One or two periods resample to themselves, which would look like certainty.
    verdict = np.where(panel.tally.groups < 3, "unclear", _verdicts(low, high))
    overall = "unclear" if panel.independent_periods < 3 else str(_verdicts(least, most))
    zones = {
        "risk_reduction": fall(result.risk_before, result.risk_after),
        "risk_reduction_low": low,
        "risk_reduction_high": high,
        "verdict": verdict,
    }
    total = {"risk_reduction_low": least, "risk_reduction_high": most, "verdict": overall}
    counts = {"zones_helped": "helps", "zones_harmed": "harms", "zones_unclear": "unclear"}
    return zones, total | {key: int(np.sum(panel.known & (verdict == word))) for key, word in counts.items()}


def _verdicts(low: Any, high: Any) -> np.ndarray:
    return np.select([low > 1e-12, high < -1e-12], ["helps", "harms"], "unclear")


_KEYS = (
    "certainty_equivalent_gain",
    "utility_verdict",
    "break_even_subsidy",
    "utility_relative_benefit",
    "utility_relative_benefit_at_fair_price",
)
_HALVINGS = 40


def welfare(panel: Panel, payouts: ZoneArray, price: Price, objective: AbstractObjective) -> Figures:
    """Work out the gain in expected utility for each zone, and in total.

    All are empty where CRRA wealth runs out, as utility is then undefined. The gain can be negative while CVaR
    falls, since CVaR stands for a farmer who minds bad years more. A relative benefit is empty where even perfect cover
    is not worth the premium, which is why it is also given at a fair price.
    """
    wealth, premium = objective.crra_wealth, price.premium
    if wealth is not None and panel.largest(panel.losses.most + premium) >= wealth:
        return {_KEYS[0]: np.full(len(premium), np.nan)}, dict.fromkeys(_KEYS)
    utility = recast(objective, Utility, across="mean")
    by_zone, gains, subsidy = fetch(_gains(panel, payouts, premium, price.expected, utility=utility))
    total, at_fair_price, possible, possible_at_fair_price = gains.tolist()
    verdict = "better off" if total > 0 else "worse off" if total < 0 else "unchanged"
    relative = share_of(total, possible), share_of(at_fair_price, possible_at_fair_price)
    return {_KEYS[0]: by_zone}, dict(zip(_KEYS, (total, verdict, float(subsidy), *relative), strict=True))


@exact_program
def _gains(panel: DevicePanel, payouts: Array, premium: Array, expected: Array, *, utility: Utility) -> tuple:
    """Each zone's gain. Then the mean gains of the cover and of a perfect one, each at the premium and at a fair price.
    Then the share of the premium that must be subsidised for the mean gain to reach 0."""
    prices, ones = jnp.column_stack([premium, expected, 0 * premium]), jnp.ones((len(premium), 1))
    own = risks(panel, payouts, prices, ones * jnp.array([1.0, 1.0, 0.0]), measure=utility)
    perfect = risks(panel, _perfect_cover(panel, expected), prices[:, :2], ones * jnp.ones(2), measure=utility)
    gains = own[:, 2:] - jnp.hstack([own[:, :2], perfect])

    def is_too_little(share: Array) -> Array:
        subsidised = risks(panel, payouts, (1 - share) * prices[:, :1], ones, measure=utility)
        return panel.weighted(subsidised[:, 0] - own[:, 2]) > 0

    is_loss, nothing = panel.weighted(gains[:, 0]) < 0, jnp.zeros(())
    subsidy = jax.lax.cond(is_loss, lambda: bisect(is_too_little, nothing, jnp.ones(()), 30), lambda: nothing)
    return gains[:, 0], Common(panel.weighted(gains)), subsidy


@exactly_over_zones
def _perfect_cover(block: PanelBlock, expected: Array) -> ByCell:
    """The true loss above a deductible, at the same expected payout. By Arrow's theorem none is better."""

    def paid(deductible: Array) -> Array:
        return jnp.maximum(block.loss - deductible[:, None, None], 0.0)

    least, most = block.extent(block.loss)
    deductible = bisect(lambda level: block.mean(paid(level)) > expected, least - expected, most, _HALVINGS)
    return ByCell(paid(deductible))


DEEP_TAIL = 0.05
_BASIS_RISK = ("missed_payouts", "underpaid_bad_periods", "false_payouts")
_LOSS_BANDS = (0.0, 0.1, 0.2, 0.3, 0.5)  # as shares of a total loss
_PERFECT_INDEX_STEPS = 200  # with no basis risk, a well-behaved objective needs far fewer than free contracts get


def quality(held: HeldOut, result: Score, settings: Settings, tracker: Tracker) -> Figures:
    panel, payouts = held.panel, held.payout
    tasks = [
        partial(_relative_benefit, panel, result, settings.problem, tracker),
        partial(intervals, panel, payouts, result, settings, tracker),
        partial(welfare, panel, payouts, result.price, settings.problem.objective),
        partial(_other_yardsticks, held, result, settings),
    ]
    benefit, *others = side_by_side(panel.blocks, tasks)  # the longest starts first
    parts = *others, benefit
    zones, total = ({key: value for part in side for key, value in part.items()} for side in zip(*parts, strict=True))
    return zones, total


def _other_yardsticks(held: HeldOut, result: Score, settings: Settings) -> Figures:
    """The same payouts judged in a deeper tail, at the price that was quoted, and by the size of the loss."""
    panel, edges = held.panel, [None, *(max(settings.contract.cap, 1.0) * edge for edge in _LOSS_BANDS), None]
    cells, measure = (held.predicted, held.payout, held.quoted), settings.problem.objective
    deeper, pricing = replace(measure, tail=DEEP_TAIL), settings.problem.pricer.arguments
    deep = unfetched_score(panel, Paid.of(panel, held.payout, 0), measure=deeper, has_untested=False, **pricing)
    others = _all_yardsticks(panel, cells, result.price.premium, edges=np.array(edges[1:-1]), measure=measure)
    deep, (as_quoted, quoted, (by_band, calibration), chances) = fetch((deep, others))
    bands = [
        {"above": above, "up_to": up_to, "chance": chance, "mean_loss": loss / chance, "mean_payout": payout / chance}
        for (above, up_to), (chance, loss, payout) in zip(itertools.pairwise(edges), by_band.tolist(), strict=True)
        if chance > 0
    ]
    # The shares of bad periods that got nothing or less than the premium, and of payouts made in good periods.
    basis_risk = {key: float(ratio(*map(panel.weighted, chances[key]))) for key in _BASIS_RISK}
    return {"quoted_premium": quoted} | {key: ratio(*chances[key]) for key in _BASIS_RISK}, basis_risk | {
        "risk_reduction_at_tail_0.05": deep.risk_reduction,
        "risk_reduction_at_quote": float(fall(np.asarray(result.objective_before), np.asarray(as_quoted))),
        "payout_by_loss": bands,
        "calibration_slope": float(ratio(*calibration)),
    }


@exact_program
def _all_yardsticks(
    panel: DevicePanel, cells: tuple[Array, Array, Array], premium: Array, *, edges: Array, measure: AbstractObjective
) -> tuple:
    predicted, payouts, quoted = cells
    net_payouts, mean_quote, *sums = _yardsticks(panel, predicted, payouts, quoted, edges=edges)
    ones = jnp.ones((len(premium), 1))
    as_quoted = measure.combined(panel, risks(panel, net_payouts, 0 * ones, ones, measure=measure)[:, 0])
    chances = _basis_events(panel, payouts, premium, tails=jnp.array([measure.tail, 0.5]))
    return as_quoted, mean_quote, Common(sums), chances


@exactly_over_zones
def _yardsticks(block: PanelBlock, predicted: Array, payouts: Array, quoted: Array, *, edges: Array) -> tuple:
    weight, band = block.weight * block.share[:, None, None], jnp.sum(block.loss[..., None] > edges, axis=-1)
    parts = jnp.stack([weight, weight * block.loss, weight * payouts], axis=-1)
    by_band = jax.ops.segment_sum(parts.reshape(-1, 3), band.ravel(), len(edges) + 1)
    # Within zones, since that each zone's mean loss is known says nothing of the index.
    departure = predicted - block.mean(predicted)[:, None, None]
    calibration = block.share @ block.mean(departure * block.loss), block.share @ block.mean(departure**2)
    return ByCell(payouts - quoted), block.mean(quoted), Summed(by_band), Summed(calibration)


def _relative_benefit(panel: Panel, result: Score, problem: Problem, tracker: Tracker) -> Figures:
    """The fall in risk as a share of that under an index equal to the loss, with the same prices and limits.

    Where that index gains nothing, a zone's share is 0, and the total is empty unless the cover gains nothing either.
    """
    panel = replace(panel, layer=None)  # the perfect index buys its own
    settles_quickly = not (problem.objective.can_stall or problem.objective.is_minimax)
    plain = replace(problem, optimizer=recast(Optimizer(), TrainingRules)).changed(
        pricing={"scenarios": 0},  # as the held-out payouts are priced
        contract={"pooling": 0, "min_frequency": 0},  # a least frequency could only hold it back
        optimizer={"steps": _PERFECT_INDEX_STEPS} if settles_quickly else {},
    )
    perfect = fit_on_predictions(panel, plain, panel.loss, tracker.auxiliary("perfect index")).score
    possible = np.maximum(perfect.risk_before - perfect.risk_after, 0.0)
    whole = perfect.objective_before - perfect.objective
    gain = result.objective_before - result.objective
    share = share_of(gain, whole) if gain else 0.0
    key = "relative_insurance_benefit"
    return {key: ratio(result.risk_before - result.risk_after, possible)}, {key: share}


@exactly_over_zones
def _basis_events(block: PanelBlock, payouts: Array, premium: Array, *, tails: Array) -> dict[str, tuple[Array, Array]]:
    levels = jax.lax.map(lambda tail: value_at_risk(*block.samples(block.loss), tail), tails)[..., None, None]
    bad, good, paid = block.loss > levels[0], block.loss <= levels[1], is_paid(block.masked(payouts))
    underpaid = bad & (~paid | (payouts < premium[:, None, None]))
    events = (bad & ~paid, bad), (underpaid, bad), (paid & good, paid)
    return jax.tree.map(block.mean, dict(zip(_BASIS_RISK, events, strict=True)))
