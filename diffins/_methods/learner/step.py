"""One training step: a pass over the blocks of zones, new prices, and an Adam update."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ...losses import smooth_cvar
from .block import Outcome, Totals, block_loss, limit_price
from .placement import redeem
from .state import Array, Dials, Form, Inputs, Own, Periods, Prices, Shared, State, ZonePrices, Zones

ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)
TIE_BREAK = 3e-4  # a minimax gives the mean this weight, which decides between designs with one worst zone
LOG_RANGE = (-7.0, 6.0)
_MULTIPLIER_RATE = 0.1
_DORMANT = 1e-3
_GRUDGE_RATE = 0.05
_TEMPERATURE = 0.15
_MINIMAX_COMMON_RATE = 0.03  # else the common contract chases whichever zone is worst, and drags the rest along


def _sweep(form: Form, inputs: Inputs, state: State, width: Array) -> tuple[Any, Any]:
    """Gradients and outcomes: those summed over zones, and those kept for each."""

    def visit(block: tuple[Zones, Own, ZonePrices]) -> tuple[Any, Any]:
        zones, own, zone_prices = block
        (shared, own, charge), (outcome, totals) = jax.grad(block_loss, has_aux=True)(
            (state.shared, own, state.prices.charge),
            form, redeem(form, zones), inputs.periods, inputs.dials, zone_prices, state.prices, width,
        )  # fmt: skip
        return (shared, charge, totals), (own, outcome)

    summed, kept = jax.lax.map(visit, (inputs.zones, state.own, state.zone_prices))
    return form.total(jax.tree.map(lambda parts: parts.sum(axis=0), summed)), kept


@partial(jax.jit, static_argnums=0)
def index_gradient(form: Form, inputs: Inputs, state: State) -> Array:
    """The Lagrangian's gradient in a fixed index, at the last smoothing."""

    def loss(index: Array, zones: Zones, own: Own, zone_prices: ZonePrices) -> Array:
        return block_loss(
            (state.shared, own, state.prices.charge), form, zones._replace(inputs=index),
            inputs.periods, inputs.dials, zone_prices, state.prices, inputs.dials.last_smoothing,
        )[0]  # fmt: skip

    return jax.vmap(jax.grad(loss))(inputs.zones.inputs, inputs.zones, state.own, state.zone_prices)


def capital_charge(totals: tuple[Array, Array], periods: Periods, dials: Dials, width: Array) -> Array:
    charged, credited = (total * periods.presence for total in totals)
    chance = periods.portfolio_weight
    swing = jax.lax.stop_gradient(jnp.sqrt(chance @ (charged - chance @ charged) ** 2))
    worst = smooth_cvar(charged, dials.capital_tail, chance, smoothing=width * swing + 1e-6)
    return dials.cost_of_capital * (worst - chance @ credited)


def _new_prices(
    form: Form, inputs: Inputs, prices: Prices, totals: Totals, charge_price: Array, cost: Array, width: Array
) -> Prices:
    def charge_of(charged: Array, credited: Array) -> Array:
        return capital_charge((charged, credited if form.surrogate else charged), inputs.periods, inputs.dials, width)

    charge, slopes = jax.value_and_grad(charge_of, argnums=(0, 1))(totals.charged, totals.credited)
    budget = limit_price(prices.budget_multiplier, cost, inputs.dials.budget)
    multiplier = optax.incremental_update(budget, prices.budget_multiplier, _MULTIPLIER_RATE)
    return Prices(charge, charge_price * slopes[0], charge_price * slopes[1], budget, multiplier)


def _new_zone_prices(
    form: Form, zones: Zones, prices: ZonePrices, outcome: Outcome, width: Array, elapsed: Array
) -> ZonePrices:
    multiplier = optax.incremental_update(outcome.premium_price, prices.premium, _MULTIPLIER_RATE)
    if not form.minimax:
        return prices._replace(premium=multiplier)
    # Exponential multipliers: a softmax of the risks with a memory, which finds the minimax without
    # the temperature having to reach zero.
    real = zones.importance > 0
    risk = jnp.where(real, zones.amount * outcome.risk, -jnp.inf)
    gap = jnp.maximum(risk - form.largest(risk), -1e3) / (_TEMPERATURE * jnp.sqrt(width))
    grudge = prices.grudge + _GRUDGE_RATE * gap
    grudge = jnp.maximum(grudge - form.largest(grudge), -8.0)
    weight = real * jnp.exp(grudge + gap - form.largest(grudge + gap))
    emphasis = (
        zones.amount * weight / form.total(weight.sum())
        + TIE_BREAK ** jnp.minimum(1.5 * elapsed, 1.0) * zones.importance
    )
    return ZonePrices(emphasis, grudge, multiplier)


def _kept_alive(form: Form, common: Array, own: Array, zones: Zones, dials: Dials, expected: Array) -> Array:
    """Keep every contract where it still feels a gradient, so that a zone which lost its cover can win it back."""
    shape = common + own
    trigger, logs = shape[..., 0], jnp.clip(shape[..., 1:], *LOG_RANGE)
    # A contract that has shrunk to nothing waits at the common trigger with the least slope.
    dormant = (expected < _DORMANT * jnp.minimum(zones.spread, dials.max_premium)) & (trigger > common[0])
    trigger = jnp.clip(jnp.where(dormant, common[0], trigger), None if form.flat_sums else zones.lowest, zones.highest)
    logs = logs.at[..., 0].set(jnp.where(dormant, LOG_RANGE[0], logs[..., 0]))
    return jnp.concatenate([trigger[..., None], logs], axis=-1) - common


def train_step(form: Form, inputs: Inputs, state: State) -> tuple[State, Array]:
    """The next state, and this one's smoothed objective, mean premium and squared error."""
    zones, dials = inputs.zones, inputs.dials
    elapsed = state.step / dials.steps
    width = dials.first_smoothing * (dials.last_smoothing / dials.first_smoothing) ** elapsed
    rate = dials.learning_rate * (1 - elapsed) ** 2
    (shared_slope, charge_price, totals), (own_slope, outcome) = _sweep(form, inputs, state, width)

    pull = jax.tree.map(lambda now, anchor: 2 * dials.decay * (now - anchor), state.shared.predictor, inputs.anchor)
    shared_slope = shared_slope._replace(predictor=optax.tree.add(shared_slope.predictor, pull))
    # Without the zone's weight, which in a minimax swings by orders of magnitude faster than Adam adapts.
    emphasis = jnp.maximum(state.zone_prices.emphasis, 1e-30)
    influence = emphasis + zones.share * (dials.cost_of_capital * charge_price + state.prices.budget)
    own_slope = Own(own_slope.shape / influence[..., None], own_slope.threshold / emphasis)

    shared_move, shared_moments = ADAM.update(shared_slope, state.shared_moments)
    own_move, own_moments = ADAM.update(own_slope, state.own_moments)
    common_rate = rate * (dials.pooling > 0) * (_MINIMAX_COMMON_RATE if form.minimax else 1.0)
    shared = Shared(
        optax.tree.add_scale(state.shared.predictor, -rate * dials.predictor_rate, shared_move.predictor),
        state.shared.shape - common_rate * shared_move.shape,
    )
    own = optax.tree.add_scale(state.own, -rate, own_move)
    own = own._replace(shape=_kept_alive(form, shared.shape, own.shape, zones, dials, outcome.expected))

    cost = form.total(jnp.sum(zones.share * outcome.premium))
    prices = _new_prices(form, inputs, state.prices, totals, charge_price, cost, width)
    zone_prices = _new_zone_prices(form, zones, state.zone_prices, outcome, width, elapsed)
    worst = form.largest(jnp.where(zones.importance > 0, zones.amount * outcome.risk, -jnp.inf))
    objective = worst if form.minimax else form.total(jnp.sum(zones.importance * outcome.risk))
    after = State(state.step + 1, shared, own, shared_moments, own_moments, zone_prices, prices)
    return after, jnp.stack([objective, cost, totals.squares])
