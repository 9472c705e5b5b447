"""The smoothed loss of one block of zones, with everything outside the block summed up in prices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._common.smoothing import for_cells, hinge
from .risk import RISKS, Samples
from .state import (
    Array,
    DualPrices,
    Hyperparameters,
    Periods,
    SharedParameters,
    StaticConfig,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)

L1_WIDTH = 1e-3  # a weight within this of zero is zero
PENALTY = 3.0  # of the augmented Lagrangian, per relative excess over a limit


class Outcome(NamedTuple):
    risk: Array
    expected: Array
    premium: Array
    premium_price: Array


class Totals(NamedTuple):
    """Sums over zones."""

    charged: Array  # (periods,)
    credited: Array
    squares: Array


def limit_price(multiplier: Array, value: Array, limit: Array) -> Array:
    """The augmented Lagrangian's price for `value ≤ limit`."""
    return jnp.maximum(multiplier + PENALTY * (value - limit) / jnp.clip(limit, 1e-4, 1.0), 0.0)


def index_of(config: StaticConfig, predictor: object, zones: Zones) -> tuple[Array, Array]:
    """The standardised index, and the predictor's own output."""
    if config.structure is None:
        return zones.inputs, zones.inputs
    module = config.module(predictor)
    rows = zones.loss.shape[0] * zones.loss.shape[1]
    output = module(
        zones.inputs.reshape(rows, *zones.inputs.shape[2:]), zones.context.reshape(rows, zones.context.shape[-1])
    ).reshape(zones.loss.shape)
    return zones.offset[..., None] + zones.gain[..., None] * output, output


def split_trigger(trigger: Array, lowest: Array) -> tuple[Array, Array]:
    """Below the data, lowering a trigger only adds a flat sum. Counted as that sum, it does not fade with the slope."""
    base = (lowest - trigger) * (trigger < lowest)
    return trigger + base, base


def _payouts(
    config: StaticConfig, shape: Array, index: Array, zones: Zones, cap: Array, width: Array
) -> tuple[Array, Array]:
    """What the insurer is charged for and what the farmer is credited with. Only the surrogate's differ."""
    pieces = shape.shape[-1] // 2
    columns, spread = shape.T, zones.spread[:, None, None]
    trigger, base = split_trigger(columns[0], zones.lowest) if config.flat_sums else (columns[0], None)
    base = 0.0 if base is None else base[:, None, None]
    slopes = [for_cells(zones.spread * jnp.exp(column), index) for column in columns[1 : 1 + pieces]]
    above = index - for_cells(trigger, index)
    # The first corner is rounded in the index, so that a contract with no slope pays nothing.
    line = spread * base + slopes[0] * hinge(above, width)
    for piece in range(1, pieces):
        above = above - for_cells(jnp.exp(columns[pieces + piece]), index)
        line = line + (slopes[piece] - slopes[piece - 1]) * hinge(above, width)
    cap_width = width * jnp.minimum(spread, cap)
    if config.surrogate:
        straight = spread * base + slopes[0] * above
        return line, straight - hinge(straight - cap, cap_width)
    payout = line - hinge(line - cap, cap_width)
    return payout, payout


def reducers(zones: Zones, periods: Periods) -> tuple[Callable, Callable, Array]:
    """The mean over each zone's cells, each period's share-weighted sum over zones, and which cells count."""

    def masked(values: Array) -> Array:
        return values if zones.observed is None else jnp.where(zones.observed, values, 0.0)

    def mean(values: Array) -> Array:
        return jnp.sum((masked(values) @ periods.weight) * zones.unit_weight, axis=1)

    def portfolio(rates: Array) -> Array:
        if rates.shape[1] == 1:
            return zones.share @ masked(rates)[:, 0]
        size = masked(jnp.broadcast_to(zones.unit_weight[..., None], rates.shape))
        return zones.share @ (jnp.sum(size * rates, axis=1) / jnp.maximum(size.sum(axis=1), 1e-30))

    return mean, portfolio, (periods.weight > 0) & (True if zones.observed is None else zones.observed)


def block_loss(
    variables: tuple[SharedParameters, ZoneParameters, Array],
    config: StaticConfig,
    zones: Zones,
    periods: Periods,
    hyper: Hyperparameters,
    multipliers: ZoneMultipliers,
    prices: DualPrices,
    width: Array,
) -> tuple[Array, tuple[Outcome, Totals]]:
    """The block's part of the Lagrangian. `variables` are the shared and own parameters and the capital charge."""
    shared, own, charge = variables

    mean, portfolio, counted = reducers(zones, periods)
    index, output = index_of(config, shared.predictor, zones)
    charged, credited = _payouts(config, shared.shape + own.shape, index, zones, hyper.cap, width)
    expected = mean(charged)
    premium = hyper.markup * expected + charge
    if config.uncertainty:
        premium += hyper.uncertainty * jnp.sqrt(mean((charged - expected[:, None, None]) ** 2) + 1e-12)
    risk = RISKS[config.objective](
        Samples(zones.loss - credited, premium, mean, counted), own.threshold, zones, hyper, width
    )
    premium_price = jax.lax.stop_gradient(limit_price(multipliers.premium, premium, hyper.max_premium))
    totals = Totals(portfolio(charged), portfolio(credited) if config.surrogate else 0.0, 0.0)

    # In a minimax, a zone with no weight may still hedge the rest. Were its premium cap weighted by that alone,
    # its multiplier would grow huge, and crush all cover once that zone became the worst.
    limit_weight = multipliers.objective_weight + zones.share if config.minimax else multipliers.objective_weight
    loss = (
        multipliers.objective_weight @ risk
        + limit_weight @ (premium_price * premium)
        + prices.budget * (zones.share @ premium)
        + jnp.sum(prices.period * totals.charged + prices.credit * totals.credited)
        + hyper.pooling * (multipliers.objective_weight * zones.spread) @ jnp.sum(own.shape**2, axis=-1)
    ) * hyper.risk_weight
    if config.l1:  # on the payout line's coefficients, since a steeper contract would make up for smaller weights
        steepness = (
            zones.spread
            * jnp.exp(shared.shape[1] + own.shape[:, 1])
            * mean(jnp.broadcast_to(zones.gain[..., None], index.shape))
        )
        weights = shared.predictor.weights
        loss += (
            hyper.l1 * (zones.importance @ steepness) * jnp.sum(2 * hinge(weights, L1_WIDTH) - weights - L1_WIDTH / 2)
        )
    if config.structure is not None:
        target = zones.target_offset[..., None] + zones.target_gain[..., None] * zones.loss
        totals = totals._replace(squares=zones.fitting_weight @ mean((output - target) ** 2))
    return loss + hyper.squares_weight * totals.squares, (Outcome(risk, expected, premium, premium_price), totals)
