"""One training step: a pass over the blocks of zones, a move of the parameters, and new multipliers."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .constraints import AugmentedLagrangian, Minimax
from .lagrangian import Outcome, Totals, block_lagrangian
from .optimisers import Descent
from .placement import load_block, over_blocks
from .state import Array, DualPrices, Inputs, Parameters, State, StaticConfig, ZoneParameters, Zones


class ContractBounds:
    """Keeps every contract where it still feels a gradient, so that a zone which lost its cover can win it back."""

    # Of a standardised slope or length. Below, the gradient in the log vanishes; above, float32 loses the ramp.
    least_log, most_log = -7.0, 6.0

    @classmethod
    def projected(cls, config: StaticConfig, params: Parameters, zones: Zones, cap: Array) -> Parameters:
        common = params.shared.contract
        contract = common + params.zones.contract
        trigger, logs = contract[..., 0], jnp.clip(contract[..., 1:], cls.least_log, cls.most_log)
        logs = logs.at[..., -1].min(jnp.log(cap / zones.payout_unit))
        trigger = jnp.clip(trigger, None if config.flat_sums else zones.lowest, zones.highest)
        contract = jnp.concatenate([trigger[..., None], logs], axis=-1)
        return params._replace(zones=params.zones._replace(contract=contract - common))


class Evaluation(NamedTuple):
    value: Array
    gradient: Parameters
    charge_price: Array  # the gradient in the capital charge
    outcome: Outcome
    totals: Totals


def _evaluate(config: StaticConfig, inputs: Inputs, state: State, width: Array, params: Parameters) -> Evaluation:
    def visit(whole: Any, block: Any) -> tuple[Any, Any]:
        (shared, periods, hyper, prices, width), (zones, own, multipliers) = whole, block
        (value, (outcome, totals)), (gradient, charge_price) = jax.value_and_grad(block_lagrangian, has_aux=True)(
            (Parameters(shared, own), prices.charge),
            config, load_block(config, zones), periods, hyper, multipliers, prices, width,
        )  # fmt: skip
        return (value, gradient.shared, charge_price, totals), (gradient.zones, outcome)

    whole = (params.shared, inputs.periods, inputs.hyper, state.prices, width)
    summed, (in_zones, outcome) = over_blocks(config, visit, whole, (inputs.zones, params.zones, state.multipliers))
    value, in_shared, charge_price, totals = summed

    decay, departure = inputs.hyper.weight_decay, optax.tree.sub(params.shared.predictor, inputs.anchor)
    value += decay * optax.tree.norm(departure, squared=True)
    in_shared = in_shared._replace(predictor=optax.tree.add_scale(in_shared.predictor, 2 * decay, departure))
    return Evaluation(value, Parameters(in_shared, in_zones), charge_price, outcome, totals)


def _scaled(now: Evaluation, inputs: Inputs, state: State) -> Parameters:
    """Without each zone's weight, which in a minimax swings by orders of magnitude faster than Adam adapts."""
    weight, own = jnp.maximum(state.multipliers.objective_weight, 1e-30), now.gradient.zones
    terms = inputs.hyper.pricing.linear_terms
    cost_of_capital = terms.cost_of_capital if terms else 0.0
    through_capital = cost_of_capital * now.charge_price / (now.totals.basis + 1e-9)
    influence = weight + inputs.zones.share * (through_capital + state.prices.budget)
    return now.gradient._replace(zones=ZoneParameters(own.contract / influence[..., None], own.auxiliary / weight))


def _new_prices(
    config: StaticConfig, inputs: Inputs, prices: DualPrices, now: Evaluation, cost: Array, width: Array
) -> DualPrices:
    periods, hyper = inputs.periods, inputs.hyper

    def charge_of(charged: Array, credited: Array, basis: Array) -> Array:
        if periods.season_chance is not None:  # the tail is the seasons', and the mean is that of the periods
            chance, charged = periods.season_chance, charged * hyper.loss_unit
            credited = jnp.full_like(charged, credited * hyper.loss_unit)
        else:
            chance, to_rate = periods.portfolio_weight, periods.presence * hyper.loss_unit
            charged, credited = charged * to_rate, (credited if config.surrogate else charged) * to_rate
        return hyper.pricing.smoothed_charge(charged, credited, chance, width) / (hyper.loss_unit * (basis + 1e-9))

    charge, slopes = jax.value_and_grad(charge_of, argnums=(0, 1, 2))(*now.totals[:3])
    budget = AugmentedLagrangian.price(prices.budget_multiplier, cost, hyper.budget)
    multiplier = AugmentedLagrangian.updated(prices.budget_multiplier, budget)
    period, credit, basis = (now.charge_price * slope for slope in slopes)
    return DualPrices(charge, basis, period, credit, budget, multiplier)


def train_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Array]:
    """The next state, and this one's smoothed objective, mean premium and squared error."""
    zones, hyper = inputs.zones, inputs.hyper
    elapsed = state.step / hyper.steps
    width = hyper.first_smoothing * (hyper.last_smoothing / hyper.first_smoothing) ** elapsed
    evaluate = partial(_evaluate, config, inputs, state, width)
    now = evaluate(state.params)
    outcome = now.outcome

    descent = Descent(_scaled(now, inputs, state), now.gradient, now.value, lambda at: evaluate(at).value, elapsed)
    updates, opt_state = config.optimiser.update(descent, state.opt_state, state.params, hyper)
    common = updates.shared.contract * (hyper.pooling > 0)  # free contracts have no common part to learn
    updates = updates._replace(shared=updates.shared._replace(contract=common))
    params = ContractBounds.projected(config, optax.apply_updates(state.params, updates), zones, hyper.cap)

    cost = jnp.sum(zones.share * outcome.premium)
    prices = _new_prices(config, inputs, state.prices, now, cost, width)
    multipliers = state.multipliers._replace(
        premium=AugmentedLagrangian.updated(state.multipliers.premium, outcome.premium_price)
    )
    objective = jnp.sum(zones.importance * outcome.risk)
    if config.minimax:
        multipliers = Minimax.updated(multipliers, zones, outcome.risk, width, elapsed)
        objective = jnp.max(jnp.where(zones.importance > 0, zones.amount * outcome.risk, -jnp.inf))
    after = State(state.step + 1, params, opt_state, multipliers, prices)
    return after, jnp.stack([objective, cost, now.totals.squares])


def index_gradient(config: StaticConfig, inputs: Inputs, state: State) -> Array:
    """The Lagrangian's gradient in a fixed index, at the last smoothing."""

    def value(index: Array, zones: Zones, own: ZoneParameters, multipliers: Any) -> Array:
        return block_lagrangian(
            (Parameters(state.params.shared, own), state.prices.charge), config, zones._replace(inputs=index),
            inputs.periods, inputs.hyper, multipliers, state.prices, inputs.hyper.last_smoothing,
        )[0]  # fmt: skip

    return jax.vmap(jax.grad(value))(inputs.zones.inputs, inputs.zones, state.params.zones, state.multipliers)
