"""One training step: a pass over the blocks of zones, new prices, and an Adam update."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ...losses import smooth_cvar
from .block import Outcome, Totals, block_loss, limit_price
from .placement import load_block
from .state import (
    Array,
    DualPrices,
    Hyperparameters,
    Inputs,
    Periods,
    SharedParameters,
    State,
    StaticConfig,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)

ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)
TIE_BREAK = 3e-4  # a minimax gives the mean this weight, which decides between designs with one worst zone
LOG_RANGE = (-7.0, 6.0)
_MULTIPLIER_RATE = 0.1
_DORMANT = 1e-3
_LOG_WEIGHT_RATE = 0.05
_TEMPERATURE = 0.15
_MINIMAX_COMMON_RATE = 0.03  # else the common contract chases whichever zone is worst, and drags the rest along


def _sweep(config: StaticConfig, inputs: Inputs, state: State, width: Array) -> tuple[Any, Any]:
    """Gradients and outcomes: those summed over zones, and those kept for each."""

    def visit(block: tuple[Zones, ZoneParameters, ZoneMultipliers]) -> tuple[Any, Any]:
        zones, own, multipliers = block
        (shared, own, charge), (outcome, totals) = jax.grad(block_loss, has_aux=True)(
            (state.shared, own, state.prices.charge),
            config, load_block(config, zones), inputs.periods, inputs.hyper, multipliers, state.prices, width,
        )  # fmt: skip
        return (shared, charge, totals), (own, outcome)

    summed, kept = jax.lax.map(visit, (inputs.zones, state.own, state.multipliers))
    return config.total(jax.tree.map(lambda parts: parts.sum(axis=0), summed)), kept


@partial(jax.jit, static_argnums=0)
def index_gradient(config: StaticConfig, inputs: Inputs, state: State) -> Array:
    """The Lagrangian's gradient in a fixed index, at the last smoothing."""

    def loss(index: Array, zones: Zones, own: ZoneParameters, multipliers: ZoneMultipliers) -> Array:
        return block_loss(
            (state.shared, own, state.prices.charge), config, zones._replace(inputs=index),
            inputs.periods, inputs.hyper, multipliers, state.prices, inputs.hyper.last_smoothing,
        )[0]  # fmt: skip

    return jax.vmap(jax.grad(loss))(inputs.zones.inputs, inputs.zones, state.own, state.multipliers)


def capital_charge(totals: tuple[Array, Array], periods: Periods, hyper: Hyperparameters, width: Array) -> Array:
    charged, credited = (total * periods.presence for total in totals)
    chance = periods.portfolio_weight
    swing = jax.lax.stop_gradient(jnp.sqrt(chance @ (charged - chance @ charged) ** 2))
    worst = smooth_cvar(charged, hyper.capital_tail, chance, smoothing=width * swing + 1e-6)
    return hyper.cost_of_capital * (worst - chance @ credited)


def _new_prices(
    config: StaticConfig,
    inputs: Inputs,
    prices: DualPrices,
    totals: Totals,
    charge_price: Array,
    cost: Array,
    width: Array,
) -> DualPrices:
    def charge_of(charged: Array, credited: Array) -> Array:
        return capital_charge((charged, credited if config.surrogate else charged), inputs.periods, inputs.hyper, width)

    charge, slopes = jax.value_and_grad(charge_of, argnums=(0, 1))(totals.charged, totals.credited)
    budget = limit_price(prices.budget_multiplier, cost, inputs.hyper.budget)
    multiplier = optax.incremental_update(budget, prices.budget_multiplier, _MULTIPLIER_RATE)
    return DualPrices(charge, charge_price * slopes[0], charge_price * slopes[1], budget, multiplier)


def _new_zone_prices(
    config: StaticConfig, zones: Zones, prices: ZoneMultipliers, outcome: Outcome, width: Array, elapsed: Array
) -> ZoneMultipliers:
    multiplier = optax.incremental_update(outcome.premium_price, prices.premium, _MULTIPLIER_RATE)
    if not config.minimax:
        return prices._replace(premium=multiplier)
    # Exponential multipliers: a softmax of the risks with a memory, which finds the minimax without
    # the temperature having to reach zero.
    real = zones.importance > 0
    risk = jnp.where(real, zones.amount * outcome.risk, -jnp.inf)
    gap = jnp.maximum(risk - config.largest(risk), -1e3) / (_TEMPERATURE * jnp.sqrt(width))
    log_weight = prices.log_weight + _LOG_WEIGHT_RATE * gap
    log_weight = jnp.maximum(log_weight - config.largest(log_weight), -8.0)
    weight = real * jnp.exp(log_weight + gap - config.largest(log_weight + gap))
    objective_weight = (
        zones.amount * weight / config.total(weight.sum())
        + TIE_BREAK ** jnp.minimum(1.5 * elapsed, 1.0) * zones.importance
    )
    return ZoneMultipliers(objective_weight, log_weight, multiplier)


def _kept_alive(
    config: StaticConfig, common: Array, own: Array, zones: Zones, hyper: Hyperparameters, expected: Array
) -> Array:
    """Keep every contract where it still feels a gradient, so that a zone which lost its cover can win it back."""
    shape = common + own
    trigger, logs = shape[..., 0], jnp.clip(shape[..., 1:], *LOG_RANGE)
    # A contract that has shrunk to nothing waits at the common trigger with the least slope.
    dormant = (expected < _DORMANT * jnp.minimum(zones.spread, hyper.max_premium)) & (trigger > common[0])
    trigger = jnp.clip(
        jnp.where(dormant, common[0], trigger), None if config.flat_sums else zones.lowest, zones.highest
    )
    logs = logs.at[..., 0].set(jnp.where(dormant, LOG_RANGE[0], logs[..., 0]))
    return jnp.concatenate([trigger[..., None], logs], axis=-1) - common


def train_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Array]:
    """The next state, and this one's smoothed objective, mean premium and squared error."""
    zones, hyper = inputs.zones, inputs.hyper
    elapsed = state.step / hyper.steps
    width = hyper.first_smoothing * (hyper.last_smoothing / hyper.first_smoothing) ** elapsed
    rate = hyper.learning_rate * (1 - elapsed) ** 2
    (shared_slope, charge_price, totals), (own_slope, outcome) = _sweep(config, inputs, state, width)

    pull = jax.tree.map(lambda now, anchor: 2 * hyper.decay * (now - anchor), state.shared.predictor, inputs.anchor)
    shared_slope = shared_slope._replace(predictor=optax.tree.add(shared_slope.predictor, pull))
    # Without the zone's weight, which in a minimax swings by orders of magnitude faster than Adam adapts.
    objective_weight = jnp.maximum(state.multipliers.objective_weight, 1e-30)
    influence = objective_weight + zones.share * (hyper.cost_of_capital * charge_price + state.prices.budget)
    own_slope = ZoneParameters(own_slope.shape / influence[..., None], own_slope.threshold / objective_weight)

    shared_move, shared_moments = ADAM.update(shared_slope, state.shared_moments)
    own_move, own_moments = ADAM.update(own_slope, state.own_moments)
    common_rate = rate * (hyper.pooling > 0) * (_MINIMAX_COMMON_RATE if config.minimax else 1.0)
    shared = SharedParameters(
        optax.tree.add_scale(state.shared.predictor, -rate * hyper.predictor_rate, shared_move.predictor),
        state.shared.shape - common_rate * shared_move.shape,
    )
    own = optax.tree.add_scale(state.own, -rate, own_move)
    own = own._replace(shape=_kept_alive(config, shared.shape, own.shape, zones, hyper, outcome.expected))

    cost = config.total(jnp.sum(zones.share * outcome.premium))
    prices = _new_prices(config, inputs, state.prices, totals, charge_price, cost, width)
    multipliers = _new_zone_prices(config, zones, state.multipliers, outcome, width, elapsed)
    worst = config.largest(jnp.where(zones.importance > 0, zones.amount * outcome.risk, -jnp.inf))
    objective = worst if config.minimax else config.total(jnp.sum(zones.importance * outcome.risk))
    after = State(state.step + 1, shared, own, shared_moments, own_moments, multipliers, prices)
    return after, jnp.stack([objective, cost, totals.squares])
