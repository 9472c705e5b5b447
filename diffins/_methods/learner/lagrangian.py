"""The smoothed Lagrangian of one block of zones, with everything outside the block summed up in dual prices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._common.smoothing import for_cells, hinge
from ..._model.index.index import over_cells
from ..._model.objectives import NetLosses
from .constraints import AugmentedLagrangian
from .state import Array, DualPrices, Hyperparameters, Parameters, Periods, StaticConfig, ZoneMultipliers, Zones

L1_WIDTH = 1e-3  # the kink of |weight| is rounded over this, and a weight that ends inside it is zero


class Outcome(NamedTuple):
    risk: Array
    premium: Array
    premium_price: Array


class Totals(NamedTuple):
    """Sums over zones."""

    charged: Array  # in each period, or simulated season
    credited: Array  # in each period for the surrogate, and with simulated seasons the mean over the periods
    basis: Array  # of the charge's allocation
    squares: Array


def index_of(config: StaticConfig, predictor: object, zones: Zones, periods: Periods) -> tuple[Array, Array]:
    """The standardised index, and the predictor's own output."""
    if zones.sites is None:
        return zones.inputs, zones.inputs
    output = over_cells(config.module(predictor), zones.sites._replace(features=zones.inputs))
    if config.recentred:
        weight = periods.weight * (True if zones.observed is None else zones.observed)
        output -= jnp.sum(weight * output, -1, keepdims=True) / (jnp.sum(weight, -1, keepdims=True) + 1e-30)
    return zones.offset[..., None] + zones.gain[..., None] * output, output


def unit_moments(index: Array, weight: Array) -> tuple[Array, Array]:
    """Each unit's mean and standard deviation over the periods. The second is never quite 0."""
    chance = weight / (weight.sum(axis=-1, keepdims=True) + 1e-30)
    mean = jnp.sum(chance * index, axis=-1, keepdims=True)
    return mean, jnp.sqrt(jnp.sum(chance * (index - mean) ** 2, axis=-1, keepdims=True) + 1e-20)


def split_trigger(trigger: Array, lowest: Array) -> tuple[Array, Array]:
    """Below the data, lowering a trigger only adds a flat sum. Counted as that sum, it does not fade with the slope."""
    base = (lowest - trigger) * (trigger < lowest)
    return trigger + base, base


def _payouts(
    config: StaticConfig, contract: Array, index: Array, zones: Zones, cap: Array, width: Array
) -> tuple[Array, Array]:
    """What the insurer is charged for and what the farmer is credited with. Only the surrogate's differ."""
    pieces = contract.shape[-1] // 2
    columns, spread = contract.T, zones.spread[:, None, None]
    trigger, base = split_trigger(columns[0], zones.lowest) if config.flat_sums else (columns[0], None)
    base = 0.0 if base is None else base[:, None, None]
    slopes = [for_cells(zones.payout_unit * jnp.exp(column), index) for column in columns[1 : 1 + pieces]]
    above = index - for_cells(trigger, index)

    # The first corner is rounded in the index, so that a contract with no slope pays nothing.
    line = spread * base + slopes[0] * hinge(above, width)
    for piece in range(1, pieces):
        above = above - for_cells(jnp.exp(columns[pieces + piece]), index)
        line = line + (slopes[piece] - slopes[piece - 1]) * hinge(above, width)
    if config.limited:
        cap = for_cells(zones.payout_unit * jnp.exp(columns[-1]), index)
    cap_width = width * jnp.minimum(spread, jax.lax.stop_gradient(cap))
    if config.surrogate:
        straight = spread * base + slopes[0] * above
        return line, straight - hinge(straight - cap, cap_width)
    payout = line - hinge(line - cap, cap_width)
    return payout, payout


def reducers(zones: Zones, periods: Periods) -> tuple[Callable, Callable]:
    """The mean over each zone's cells, and each period's share-weighted sum over zones."""

    def masked(values: Array) -> Array:
        return values if zones.observed is None else jnp.where(zones.observed, values, 0.0)

    def mean(values: Array) -> Array:
        return jnp.sum((masked(values) @ periods.weight) * zones.unit_weight, axis=1)

    def portfolio(rates: Array) -> Array:
        if rates.shape[1] == 1:
            return zones.share @ masked(rates)[:, 0]
        size = masked(jnp.broadcast_to(zones.unit_weight[..., None], rates.shape))
        return zones.share @ (jnp.sum(size * rates, axis=1) / jnp.maximum(size.sum(axis=1), 1e-30))

    return mean, portfolio


def _cell_weights(zones: Zones, periods: Periods) -> Array:
    return zones.unit_weight[..., None] * periods.weight * (True if zones.observed is None else zones.observed)


def samples_of(zones: Zones, periods: Periods, payouts: Array, premium: Array, loss_unit: Array) -> NetLosses:
    weight, mean = _cell_weights(zones, periods), reducers(zones, periods)[0]
    return NetLosses(zones.loss - payouts, premium, weight, mean, zones.samples, zones.spread, loss_unit)


def own_premium(hyper: Hyperparameters, payouts: Array, mean: Callable) -> Array:
    """The pricing rule works in the units of the loss."""
    return (
        hyper.pricing.zone_premium(mean(payouts) * hyper.loss_unit, payouts * hyper.loss_unit, mean) / hyper.loss_unit
    )


def block_lagrangian(
    variables: tuple[Parameters, Array],
    config: StaticConfig,
    zones: Zones,
    periods: Periods,
    hyper: Hyperparameters,
    multipliers: ZoneMultipliers,
    prices: DualPrices,
    width: Array,
) -> tuple[Array, tuple[Outcome, Totals]]:
    """`variables` are the parameters and the capital charge, whose gradient is that charge's dual price."""
    (shared, own), charge = variables
    record = (
        zones if zones.recorded is None else zones._replace(observed=zones.recorded, unit_weight=zones.record_weight)
    )
    mean, portfolio = reducers(record, periods)
    index, output = index_of(config, shared.predictor, zones, periods)
    contract = shared.contract + own.contract
    charged, credited = _payouts(config, contract, index, zones, hyper.cap, width)

    expected = mean(charged)
    basis = hyper.pricing.allocation_basis(expected)
    premium = own_premium(hyper, charged, mean) + charge * basis
    if config.uncertainty:
        premium += hyper.uncertainty * jnp.sqrt(mean((charged - expected[:, None, None]) ** 2) + 1e-12)
    samples = samples_of(zones, periods, credited, premium, hyper.loss_unit)
    risk = hyper.objective.in_training(samples, own.auxiliary, width) / hyper.risk_scale
    premium_price = AugmentedLagrangian.price(multipliers.premium, premium, hyper.max_premium)
    totals = Totals(portfolio(charged), portfolio(credited) if config.surrogate else 0.0, zones.share @ basis, 0.0)
    if zones.seasons is not None:
        weight = _cell_weights(record, periods)
        centre, deviation = unit_moments(index, weight)  # the seasons follow these as the predictor is trained
        seasons = centre + deviation * zones.seasons
        simulated = _payouts(config, contract, seasons, zones, hyper.cap, width)[0]
        by_unit = zones.share[:, None] * weight.sum(axis=-1)
        totals = totals._replace(charged=jnp.tensordot(by_unit, simulated, 2), credited=zones.share @ expected)

    # In a minimax, a zone with no weight may still hedge the rest. Were its premium cap weighted by that alone,
    # its multiplier would grow huge, and crush all cover once that zone became the worst.
    weight = multipliers.objective_weight
    limit_weight = weight + zones.share if config.minimax else weight
    value = hyper.risk_weight * (
        weight @ risk
        + limit_weight @ AugmentedLagrangian.term(multipliers.premium, premium, hyper.max_premium)
        + prices.budget * (zones.share @ premium)
        + prices.basis * totals.basis
        + jnp.sum(prices.period * totals.charged)
        + jnp.sum(prices.credit * totals.credited)
        + hyper.pooling * (weight * zones.spread) @ jnp.sum(own.contract**2, axis=-1)
    )
    if config.l1:  # on the payout line's coefficients, since a steeper contract would make up for smaller weights
        slope = zones.payout_unit * jnp.exp(shared.contract[1] + own.contract[:, 1])
        gain = mean(jnp.broadcast_to(zones.gain[..., None], index.shape))
        weights = shared.predictor.weights
        norm = jnp.sum(2 * hinge(weights, L1_WIDTH) - weights - L1_WIDTH / 2)
        value += hyper.l1 * (zones.importance @ (slope * gain)) * norm
    if zones.sites is not None:
        target = zones.target_offset[..., None] + zones.target_gain[..., None] * zones.loss
        totals = totals._replace(squares=zones.fitting_weight @ samples.mean((output - target) ** 2))
    return value + hyper.squares_weight * totals.squares, (Outcome(risk, premium, premium_price), totals)
