"""The smoothed Lagrangian of one block of zones, from its payouts up, and the rules for its multipliers.

The package's docstring has its formula.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float, Integer, PRNGKeyArray, PyTree

from .._common.arrays import Array, PerCell, PerZone, Scalar
from .._common.smoothing import hinge
from .._model.index.index import over_cells
from .._model.objectives import NetLosses
from .._model.quantiles import value_at_risk
from .state import DualPrices, Hyperparameters, Parameters, Periods, StaticConfig, Totals, ZoneMultipliers, Zones

L1_WIDTH = 1e-3  # the kink of |weight| is rounded over this, and a weight that ends inside it is zero
_LEAST_STEP_WIDTH = 0.1  # any narrower, and a franchise would be felt by too few periods to have a gradient
_NOTICED = 0.05  # in loss spreads: a smooth contract pays about this much in a period that lies on its strike
_FREQUENCY_PENALTY = 5.0  # in loss spreads, on the square of how far a term sheet's frequency lies outside its limits

PerLimit: TypeAlias = Float[Array, "*limits"]


def predictor_output(
    config: StaticConfig, weights: PyTree, zones: Zones, periods: Periods, key: PRNGKeyArray | None
) -> PerCell:
    output = over_cells(config.module(weights), zones.observations(periods, key))
    return output - unit_moments(output, zones.outcomes(periods).weight)[0] if config.recentred else output


def unit_moments(index: PerCell, weight: PerCell) -> tuple[Float[Array, "zones units 1"], ...]:
    """Each unit's mean and standard deviation over the periods. The second is never quite 0."""
    chance = weight / (weight.sum(axis=-1, keepdims=True) + 1e-30)
    mean = jnp.sum(chance * index, axis=-1, keepdims=True)
    return mean, jnp.sqrt(jnp.sum(chance * (index - mean) ** 2, axis=-1, keepdims=True) + 1e-20)


class Step(NamedTuple):
    """What all blocks share during one step."""

    periods: Periods
    hyper: Hyperparameters
    prices: DualPrices
    width: Scalar  # of the smoothing
    key: Integer[Array, "2"] | None = None  # the bits of one for the predictor


class Priced(NamedTuple):
    """A block's contracts, priced but for the charge for capital."""

    credited: PerCell  # the payouts
    own_premium: PerZone
    basis: PerZone  # what the zone's part of that charge is in proportion to
    totals: Totals
    frequency: PerZone | None = None  # where a term sheet's is limited


class Outcome(NamedTuple):
    """What a block tells the rest of the step."""

    risk: PerZone
    premium: PerZone
    totals: Totals
    squared_error: Scalar


def block_lagrangian(
    params: Parameters, charge: Scalar, config: StaticConfig, zones: Zones, multipliers: ZoneMultipliers, step: Step
) -> tuple[Scalar, Outcome]:
    """The `charge` for capital is an argument, since the gradient in it is its dual price."""
    hyper, weight = step.hyper, multipliers.objective_weight
    index, squared_error = _index_and_error(config, params, zones, step)
    fitting = hyper.squares_weight * squared_error
    if config.l1:
        fitting += hyper.l1 * _l1_norm(params, zones, step.periods)
    if config.only_squares:
        return fitting, Outcome(0 * weight, 0 * weight, step.prices.of_totals, squared_error)

    contracts = priced(config, params.shared.contract + params.zones.contract, index, zones, step)
    premium = contracts.own_premium + charge * contracts.basis
    losses = net_losses(zones, step, contracts.credited, premium)
    risk = hyper.objective.in_training(losses, params.zones.auxiliary, step.width) / hyper.risk_scale

    terms = {
        "risk": weight @ risk,
        "premium cap": _premium_cap_term(config, zones, multipliers, premium, hyper.max_premium),
        "budget": step.prices.budget * (zones.share @ premium),
        "capital": optax.tree.vdot(step.prices.of_totals, contracts.totals),
        "pooling": pooling_term(params.zones.contract, weight, zones, hyper),
    }
    if contracts.frequency is not None and hyper.frequency is not None:
        too_far = contracts.frequency - jnp.clip(contracts.frequency, *hyper.frequency)
        terms["frequency"] = _FREQUENCY_PENALTY * (weight * zones.spread) @ too_far**2
    return sum(terms.values()) + fitting, Outcome(risk, premium, contracts.totals, squared_error)


def _index_and_error(config: StaticConfig, params: Parameters, zones: Zones, step: Step) -> tuple[PerCell, Scalar]:
    if zones.sites is None:  # the index is fixed
        return zones.inputs, jnp.zeros(())
    key = None if step.key is None else jax.random.wrap_key_data(step.key)
    output = predictor_output(config, params.shared.predictor, zones, step.periods, key)
    squared_error = zones.fitting_weight @ zones.outcomes(step.periods).mean((output - zones.target) ** 2)
    return zones.index_of(output), squared_error


def priced(
    config: StaticConfig, contract: Float[Array, "zones terms"], index: PerCell, zones: Zones, step: Step
) -> Priced:
    due = partial(config.form.payouts, contract, zones=zones, cap=step.hyper.cap, width=step.width)
    charged, credited = due(index)
    franchise, paid = _franchise(config, charged, zones, step), charged
    if franchise is not None:
        charged = credited = charged * _reaches(charged, franchise, step.width)
    result = priced_payouts(config, charged, credited, zones, step)
    if step.hyper.frequency is not None:
        result = result._replace(frequency=zones.record(step.periods).mean(_reaches(paid, franchise, step.width)))
    if zones.seasons is None:
        return result
    weight = zones.record(step.periods).weight
    centre, deviation = unit_moments(index, weight)  # the seasons follow these as the predictor is trained
    simulated, _ = due(centre + deviation * zones.seasons)
    simulated *= 1.0 if franchise is None else _reaches(simulated, franchise, step.width)
    by_season = jnp.tensordot(zones.share[:, None] * weight.sum(axis=-1), simulated, 2)
    return result._replace(totals=result.totals._replace(charged=by_season))


def priced_payouts(config: StaticConfig, charged: PerCell, credited: PerCell, zones: Zones, step: Step) -> Priced:
    hyper, record = step.hyper, zones.record(step.periods)
    expected = record.mean(charged)
    # The pricing rule works in the units of the loss.
    unit = hyper.loss_unit
    premium = hyper.pricing.zone_premium(unit * expected, unit * charged, record.mean) / unit
    if config.uncertainty:
        premium += hyper.uncertainty * jnp.sqrt(record.mean((charged - expected[:, None, None]) ** 2) + 1e-12)

    credit = record.exposed(credited) if config.form.is_surrogate else jnp.zeros(())
    credit = credit if zones.seasons is None else zones.share @ expected
    basis = hyper.pricing.allocation_basis(expected)
    return Priced(
        credited, hyper.pricing.gross(premium), basis, Totals(record.exposed(charged), credit, zones.share @ basis)
    )


def capital_smoothing(rates: Array, chance: Array, width: Scalar) -> Scalar:
    """Give the width over which the portfolio's tail is rounded off. A step must not learn to narrow it."""
    return width * jnp.sqrt(chance @ (rates - chance @ rates) ** 2 + 1e-30) + 1e-7 * rates.max()


def capital_charge(totals: Totals, config: StaticConfig, step: Step, smoothing: Scalar | None = None) -> Scalar:
    """Give the charge for each unit of the allocation basis, from the totals of all blocks."""
    (charged, chance), unit = totals.portfolio(step.periods), step.hyper.loss_unit
    if smoothing is None:
        smoothing = jax.lax.stop_gradient(capital_smoothing(charged, chance, step.width))
    if step.periods.season_chance is None:
        credited = totals.credited * step.periods.presence if config.form.is_surrogate else charged
    else:  # the tail is the seasons', and the mean is that of the periods
        credited = jnp.full_like(charged, totals.credited)
    pricing, book = step.hyper.pricing, step.periods.book
    beside = None if book is None else unit * book.beside(charged, chance)
    charge = pricing.smoothed_charge(unit * charged, unit * credited, chance, unit * smoothing, beside) / unit
    return pricing.gross(charge) / (totals.basis + 1e-9)


def net_losses(zones: Zones, step: Step, paid: PerCell, premium: PerZone) -> NetLosses:
    return NetLosses(zones.outcomes(step.periods), zones.loss - paid, premium, zones.spread, step.hyper.loss_unit)


def pooling_term(
    departures: Float[Array, "zones terms"], weight: PerZone, zones: Zones, hyper: Hyperparameters
) -> Scalar:
    return hyper.pooling * (weight * zones.spread) @ jnp.sum(departures**2, axis=-1)


def _premium_cap_term(
    config: StaticConfig, zones: Zones, multipliers: ZoneMultipliers, premium: PerZone, most: Scalar
) -> Scalar:
    # In a minimax, a zone with no weight may still hedge the rest. Were its premium cap weighted by that alone,
    # its multiplier would grow huge, and crush all cover once that zone became the worst.
    weight = multipliers.objective_weight + (zones.share if config.minimax else 0.0)
    return weight @ AugmentedLagrangian.term(multipliers.premium, premium, most)


def _reaches(payouts: PerCell, least: Array | None, width: Scalar) -> PerCell:
    """Give a step from 0 to 1 at the `least` payout, rounded off over a share of that."""
    return jax.nn.sigmoid((payouts / least - 1) / (_LEAST_STEP_WIDTH + width))


def _franchise(config: StaticConfig, due: PerCell, zones: Zones, step: Step) -> Float[Array, "#zones 1 1"] | None:
    """Give the least payout that is made. A term sheet's rises to where it pays no more often than it may."""
    hyper, record = step.hyper, zones.record(step.periods)
    if hyper.frequency is None:
        return hyper.franchise
    least = jnp.maximum(_NOTICED * zones.spread, 0.0 if hyper.franchise is None else hyper.franchise)
    level = value_at_risk(*record.samples(due), hyper.frequency[1])
    return jnp.maximum(jnp.minimum(level, config.form.most_franchise * zones.sheet_cap), least)[:, None, None]


def _l1_norm(params: Parameters, zones: Zones, periods: Periods) -> Scalar:
    """Give the L1 norm of the payout line's coefficients, as a steeper contract would make up for smaller weights."""
    slope = zones.payout_unit * jnp.exp(params.shared.contract[1] + params.zones.contract[:, 1])
    gain = zones.outcomes(periods).mean(zones.gain[..., None])
    weights = params.shared.predictor.weights
    rounded_sizes = 2 * hinge(weights, L1_WIDTH) - weights - L1_WIDTH / 2
    return (zones.importance @ (slope * gain)) * jnp.sum(rounded_sizes)


class AugmentedLagrangian:
    """The method of multipliers (Hestenes; Powell) for `value ≤ limit`."""

    # For each relative excess over the limit. It makes a limit bite within a few steps, before its multiplier is known.
    penalty = 3.0
    # Multipliers that followed their prices at once would overshoot, as the parameters lag behind.
    rate = 0.1

    @classmethod
    def price(cls, multiplier: PerLimit, value: PerLimit, limit: Scalar) -> PerLimit:
        return jnp.maximum(multiplier + cls.penalty * (value - limit) / jnp.clip(limit, 1e-4, 1.0), 0.0)

    @classmethod
    def term(cls, multiplier: PerLimit, value: PerLimit, limit: Scalar) -> PerLimit:
        """What the limit adds to the Lagrangian. Its derivative in `value` is `price`."""
        price = cls.price(multiplier, value, limit)
        return (price**2 - multiplier**2) * jnp.clip(limit, 1e-4, 1.0) / (2 * cls.penalty)

    @classmethod
    def updated(cls, multiplier: PerLimit, value: PerLimit, limit: Scalar) -> PerLimit:
        return optax.incremental_update(cls.price(multiplier, value, limit), multiplier, cls.rate)


class Minimax:
    """Exponential multipliers: a softmax of the risks with a memory, so the temperature need not reach zero."""

    # In loss spreads, times the root of the smoothing. Colder, and the worst zone changes at every step.
    temperature = 0.15
    # Without this memory, the worst zone's risk ends about 0.15% higher.
    memory_rate = 0.05
    # A zone's memory stays within this of the worst one's, so that it can return when its risk rises.
    # Any lower, and zones that were dropped come back in poor local minima, which rounding then chooses between.
    least_log_weight = -3.0
    # The mean keeps this weight, which decides between designs with the same worst zone.
    tie_break = 3e-4
    # Of the learning rate. Else the common contract chases whichever zone is worst, and drags the rest along.
    common_rate = 0.03

    @staticmethod
    def worst(zones: Zones, risk: PerZone) -> Scalar:
        return jnp.max(jnp.where(zones.importance > 0, zones.amount * risk, -jnp.inf))

    @classmethod
    def updated(
        cls, multipliers: ZoneMultipliers, zones: Zones, risk: PerZone, width: Scalar, elapsed: Scalar
    ) -> ZoneMultipliers:
        real = zones.importance > 0
        risk = jnp.where(real, zones.amount * risk, -jnp.inf)
        gap = jnp.maximum(risk - risk.max(), -1e3) / (cls.temperature * jnp.sqrt(width))
        memory = multipliers.log_weight + cls.memory_rate * gap
        memory = jnp.maximum(memory - memory.max(), cls.least_log_weight)
        weight = real * jnp.exp(memory + gap - jnp.max(memory + gap))
        # Training starts on the mean, and has moved to the maximum by two thirds of the way.
        of_mean = cls.tie_break ** jnp.minimum(1.5 * elapsed, 1.0) * zones.importance
        return multipliers._replace(objective_weight=zones.amount * weight / weight.sum() + of_mean, log_weight=memory)
