"""One training step: the gradient over all blocks of zones, a move of the parameters, and new prices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..._common.arrays import Array, PerCell, PerZone, Scalar
from .constraints import AugmentedLagrangian, ContractBounds, Minimax
from .lagrangian import Outcome, Step, block_lagrangian, capital_charge
from .optimisers import Descent
from .placement import load_block, over_blocks
from .state import (
    DualPrices,
    Hyperparameters,
    Inputs,
    Parameters,
    State,
    StaticConfig,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)


class Evaluation(NamedTuple):
    value: Scalar
    gradient: Parameters
    charge_price: Scalar  # the gradient in the charge for capital
    outcome: Outcome


def train_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    """The next state, and this one's smoothed objective, mean premium and squared error."""
    zones, hyper = inputs.zones, inputs.hyper
    elapsed = state.step / hyper.steps
    width = hyper.first_smoothing * (hyper.last_smoothing / hyper.first_smoothing) ** elapsed
    step = Step(inputs.periods, hyper, state.prices, width, random_keys(hyper, state)[0])

    def evaluate(params: Parameters) -> Evaluation:
        return _evaluate(config, inputs, params, state.multipliers, step)

    # 1. The gradient.
    now = evaluate(state.params)
    risk, premium = now.outcome.risk, now.outcome.premium

    # 2. The move.
    scaled = _per_unit_of_influence(now, inputs, state)
    descent = Descent(scaled, now.gradient, now.value, lambda params: evaluate(params).value, elapsed)
    updates, opt_state = config.optimiser.update(descent, state.opt_state, state.params, hyper)
    common = updates.shared.contract * (hyper.pooling > 0)  # free contracts have no common part to learn
    updates = updates._replace(shared=updates.shared._replace(contract=common))
    params = ContractBounds.projected(config, optax.apply_updates(state.params, updates), zones, hyper.cap)

    # 3. The prices and multipliers for the next step.
    if config.only_squares:
        after = state._replace(step=state.step + 1, params=params, opt_state=opt_state)
        return after, now.outcome.squared_error * jnp.array([1.0, 0.0, 1.0])
    mean_premium = jnp.sum(zones.share * premium)
    prices = _new_prices(config, step, now, mean_premium)
    premium_multiplier = AugmentedLagrangian.updated(state.multipliers.premium, premium, hyper.max_premium)
    multipliers = state.multipliers._replace(premium=premium_multiplier)
    objective = jnp.sum(zones.importance * risk)
    if config.minimax:
        multipliers = Minimax.updated(multipliers, zones, risk, width, elapsed)
        objective = Minimax.worst(zones, risk)

    after = State(state.step + 1, params, opt_state, multipliers, prices)
    return after, jnp.stack([objective, mean_premium, now.outcome.squared_error])


def random_keys(hyper: Hyperparameters, state: State) -> PRNGKeyArray:
    """One for the predictor and one for the batch. They follow from the step's number, so a resumed run repeats."""
    return jax.random.split(jax.random.fold_in(jax.random.key(hyper.seed), state.step.astype(jnp.int32)))


def _evaluate(
    config: StaticConfig, inputs: Inputs, params: Parameters, multipliers: ZoneMultipliers, step: Step
) -> Evaluation:
    with_gradient = jax.value_and_grad(block_lagrangian, argnums=(0, 1), has_aux=True)

    def of_block(for_all: PyTree, block: PyTree) -> tuple[PyTree, PyTree]:
        (shared, step), (zones, own, multipliers) = for_all, block
        (value, outcome), (gradient, charge_price) = with_gradient(
            Parameters(shared, own), step.prices.charge, config, load_block(config, zones), multipliers, step
        )
        to_sum = value, gradient.shared, charge_price, outcome.totals, outcome.squared_error
        return to_sum, (gradient.zones, outcome.risk, outcome.premium)

    sums, by_zone = over_blocks(config, of_block, (params.shared, step), (inputs.zones, params.zones, multipliers))
    value, in_shared, charge_price, totals, squared_error = sums
    in_zones, risk, premium = by_zone

    # The pull toward the starting weights is no block's, so it is added once.
    decay, departure = step.hyper.weight_decay, optax.tree.sub(params.shared.predictor, inputs.anchor)
    value += decay * optax.tree.norm(departure, squared=True)
    in_shared = in_shared._replace(predictor=optax.tree.add_scale(in_shared.predictor, 2 * decay, departure))
    outcome = Outcome(risk, premium, totals, squared_error)
    return Evaluation(value, Parameters(in_shared, in_zones), charge_price, outcome)


def _per_unit_of_influence(now: Evaluation, inputs: Inputs, state: State) -> Parameters:
    """The gradient, with each zone's own part divided by how much that zone matters, so that all are of one size.

    In a minimax, a zone's weight swings by orders of magnitude faster than Adam could adapt to it.
    """
    through_own_risk = jnp.maximum(state.multipliers.objective_weight, 1e-30)
    # A zone's payouts also raise the capital that all zones pay for, and use up any budget.
    terms = inputs.hyper.pricing.linear_terms
    cost_of_capital = terms.cost_of_capital if terms else 0.0
    price_of_capital = cost_of_capital * now.charge_price / (now.outcome.totals.basis + 1e-9)
    through_others: PerZone = inputs.zones.share * (price_of_capital + state.prices.budget)

    contract = now.gradient.zones.contract / (through_own_risk + through_others)[..., None]
    auxiliary = now.gradient.zones.auxiliary / through_own_risk
    return now.gradient._replace(zones=ZoneParameters(contract, auxiliary))


def _new_prices(config: StaticConfig, step: Step, now: Evaluation, mean_premium: Scalar) -> DualPrices:
    charge, slopes = jax.value_and_grad(capital_charge)(now.outcome.totals, config, step)
    budget = step.prices.budget_multiplier, mean_premium, step.hyper.budget
    of_totals = optax.tree.scale(now.charge_price, slopes)
    return DualPrices(charge, of_totals, AugmentedLagrangian.price(*budget), AugmentedLagrangian.updated(*budget))


def index_gradient(config: StaticConfig, inputs: Inputs, state: State) -> Float[Array, "blocks zones units periods"]:
    """The Lagrangian's gradient in a fixed index, at the last smoothing."""
    step = Step(inputs.periods, inputs.hyper, state.prices, inputs.hyper.last_smoothing)

    def value(index: PerCell, zones: Zones, own: ZoneParameters, multipliers: ZoneMultipliers) -> Scalar:
        params, zones = Parameters(state.params.shared, own), zones._replace(inputs=index)
        return block_lagrangian(params, state.prices.charge, config, zones, multipliers, step)[0]

    return jax.vmap(jax.grad(value))(inputs.zones.inputs, inputs.zones, state.params.zones, state.multipliers)
