"""One training step, on all zones or on a sample that is weighted to stand for all.

It takes the gradient over the blocks of zones, moves the parameters, and sets new prices.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, Int, Integer, PyTree

from .._common.arrays import Array, PerZone, Scalar, ratio
from .._common.errors import InputError
from .._common.options import UsersCode
from .._runtime import Common, Summed, ZoneArray, compiled_whole, over_zones, program
from .._runtime.block_runner import current_place, on_each_device, sent_rows
from .lagrangian import AugmentedLagrangian, Minimax, Outcome, Step, block_lagrangian, capital_charge, capital_smoothing
from .state import (
    DualPrices,
    Hyperparameters,
    Inputs,
    Parameters,
    Periods,
    SharedParameters,
    State,
    StaticConfig,
    ZoneMultipliers,
    ZoneParameters,
    Zones,
)

LONGEST_CHUNK = 200  # steps in one launch, where their number is not part of the program
_REPEATS = 50  # as the compiler is told, whatever the number of steps, so that changing that never recompiles


@partial(program, repeats=_REPEATS)
def advance(
    _: None, *, config: StaticConfig, inputs: Inputs, state: State, count: int | Int[Array, ""], remat: bool = False
) -> tuple[State, Common]:
    """Take `count` steps, and give their lines of the history. With `remat`, a gradient keeps only their states."""
    one_step: Callable = partial(train_step if config.batch_zones is None else batch_step, config, inputs)
    one_step, is_fixed = jax.checkpoint(one_step) if remat else one_step, isinstance(count, int)

    def with_step(number: Int[Array, ""], so_far: tuple[State, Float[Array, "steps 3"]]) -> tuple:
        state, line = one_step(so_far[0])
        return state, so_far[1].at[number].set(line)

    first = state, jnp.zeros((count if is_fixed else LONGEST_CHUNK, 3), jnp.float32)
    state, lines = with_step(0, first) if is_fixed and count == 1 else jax.lax.fori_loop(0, count, with_step, first)
    return state.marked(), Common(lines)


class Evaluation(NamedTuple):
    value: Scalar
    gradient: Parameters
    charge_price: Scalar  # the gradient in the charge for capital
    outcome: Outcome


def train_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    """The next state, and this one's smoothed objective, mean premium and squared error."""
    step = _shared_by_blocks(inputs.periods, inputs.hyper, state.prices, state.step)
    now = _evaluate(config, inputs, state.params, state.multipliers, step)  # 1. The gradient.
    if not config.optimiser.may_search_lines:  # it then reads no cells
        inputs = inputs._replace(zones=inputs.zones.without_cells())
    return _moved(config, inputs, state, step, now)


@compiled_whole
def _shared_by_blocks(periods: Periods, hyper: Hyperparameters, prices: DualPrices, number: Scalar) -> Step:
    width = hyper.first_smoothing * (hyper.last_smoothing / hyper.first_smoothing) ** (number / hyper.steps)
    return Step(periods, hyper, prices, width, random_keys(hyper, number)[0])


@compiled_whole
def _moved(
    config: StaticConfig, inputs: Inputs, state: State, step: Step, now: Evaluation
) -> tuple[State, Float[Array, "3"]]:
    zones, hyper, risk, premium = inputs.zones, inputs.hyper, now.outcome.risk, now.outcome.premium

    # 2. The move.
    scaled, value_fn = _per_unit_of_influence(now, inputs, state), _value_function(config, inputs, state, step)
    for_line_search = {"value": now.value, "grad": now.gradient, "value_fn": value_fn}
    updates, opt_state = config.optimiser.update(scaled, state, hyper, **for_line_search)
    common = updates.shared.contract * (hyper.pooling > 0)  # free contracts have no common part to learn
    updates = updates._replace(shared=updates.shared._replace(contract=common))
    params = optax.apply_updates(state.params, updates)
    terms = config.form.clipped(params.shared.contract + params.zones.contract, zones, hyper)
    params = params._replace(zones=params.zones._replace(contract=terms - params.shared.contract))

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
        multipliers = Minimax.updated(multipliers, zones, risk, step.width, state.step / hyper.steps)
        objective = Minimax.worst(zones, risk)

    after = State(state.step + 1, params, opt_state, multipliers, prices)
    return after, jnp.stack([objective, mean_premium, now.outcome.squared_error])


def random_keys(hyper: Hyperparameters, step: Scalar) -> Integer[Array, "2 2"]:
    """One for the predictor and one for the batch. They follow from the step's number, so a resumed run repeats."""
    return jax.random.key_data(jax.random.split(jax.random.fold_in(jax.random.key(hyper.seed), step.astype(jnp.int32))))


def _evaluate(
    config: StaticConfig, inputs: Inputs, params: Parameters, multipliers: ZoneMultipliers, step: Step
) -> Evaluation:
    sums, by_zone = _of_block(inputs.zones, params.zones, multipliers, config=config, shared=params.shared, step=step)
    (value, in_shared, charge_price, totals, squared_error), (in_zones, risk, premium) = sums, by_zone
    value, in_predictor = _anchored(value, in_shared.predictor, params.shared.predictor, inputs.anchor, step.hyper)
    gradient = Parameters(in_shared._replace(predictor=in_predictor), in_zones)
    return Evaluation(value, gradient, charge_price, Outcome(risk, premium, totals, squared_error))


@over_zones
def _of_block(
    zones: Zones, own: ZoneParameters, multipliers: ZoneMultipliers, *, config: StaticConfig, shared: PyTree, step: Step
) -> tuple[Summed, PyTree]:
    (value, outcome), (gradient, charge_price) = jax.value_and_grad(block_lagrangian, argnums=(0, 1), has_aux=True)(
        Parameters(shared, own), step.prices.charge, config, zones, multipliers, step
    )
    sums = value, gradient.shared, charge_price, outcome.totals, outcome.squared_error
    return Summed(sums), (gradient.zones, outcome.risk, outcome.premium)


@compiled_whole
def _anchored(value: Scalar, gradient: PyTree, weights: PyTree, anchor: PyTree, hyper: Hyperparameters) -> tuple:
    """The pull toward the starting weights is no block's, so it is added once."""
    departure = optax.tree.sub(weights, anchor)
    value += hyper.weight_decay * optax.tree.norm(departure, squared=True)
    return value, optax.tree.add_scale(gradient, 2 * hyper.weight_decay, departure)


def _value_function(config: StaticConfig, inputs: Inputs, state: State, step: Step) -> Callable[[Parameters], Scalar]:
    """Make the Lagrangian a function of the parameters, for a line search.

    A pass gives its gradient with its value, so none is ever differentiated.
    """

    @jax.custom_jvp
    def value(params: Parameters) -> Scalar:
        return _evaluate(config, inputs, params, state.multipliers, step).value

    @value.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        found = _evaluate(config, inputs, primals[0], state.multipliers, step)
        return found.value, optax.tree.vdot(found.gradient, tangents[0])

    return value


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
    # It is fixed in this gradient, but not in that of a whole fit.
    smoothing = capital_smoothing(*now.outcome.totals.portfolio(step.periods), step.width)
    charge, slopes = jax.value_and_grad(capital_charge)(now.outcome.totals, config, step, smoothing)
    budget = step.prices.budget_multiplier, mean_premium, step.hyper.budget
    of_totals = optax.tree.scale(now.charge_price, slopes)
    return DualPrices(charge, of_totals, AugmentedLagrangian.price(*budget), AugmentedLagrangian.updated(*budget))


Move = tuple[Parameters, optax.OptState]  # what is added to the parameters, and the optimiser's next state


@dataclass(frozen=True)
class DecayingAdam:
    minimax: bool

    may_search_lines: ClassVar[bool] = False
    # A short memory, since the loss changes under it as the smoothing shrinks and the prices move.
    # Without `eps_root`, the gradient of a whole fit is NaN wherever that of a step is 0.
    adam: ClassVar[optax.GradientTransformation] = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12, eps_root=1e-30)

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        return self.adam.init(params)

    def update(self, gradient: Parameters, state: State, hyper: Hyperparameters, **for_line_search: Any) -> Move:
        direction, opt_state = self.adam.update(gradient, state.opt_state)
        shared = SharedParameters(
            optax.tree.scale(hyper.predictor_rate, direction.shared.predictor),
            (Minimax.common_rate if self.minimax else 1.0) * direction.shared.contract,
        )
        rate = hyper.learning_rate * (1 - state.step / hyper.steps) ** 2
        return optax.tree.scale(-rate, Parameters(shared, direction.zones)), opt_state


@dataclass(frozen=True)
class UsersOptimiser:
    """Its updates are applied as they are: any schedule is its own.

    It sees the `Parameters` as one PyTree, so `optax.partition` can give the predictor a lower rate than the contracts.
    """

    code: UsersCode

    may_search_lines: ClassVar[bool] = True

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        return self._built(hyper.learning_rate).init(params)

    def update(self, gradient: Parameters, state: State, hyper: Hyperparameters, **for_line_search: Any) -> Move:
        return self._built(hyper.learning_rate).update(gradient, state.opt_state, state.params, **for_line_search)

    def _built(self, learning_rate: Scalar) -> optax.GradientTransformationExtraArgs:
        built, remedy = self.code.loaded, "Give an optax optimiser, or a function that makes one."
        if callable(built):
            arguments = self.code.arguments(learning_rate=learning_rate)
            try:
                built = built(**arguments)
            except Exception as error:
                raise InputError(f"The optimiser {self.code.path} fails ({error}). {remedy}") from error
        if not (hasattr(built, "init") and hasattr(built, "update")):
            raise InputError(f"The optimiser {self.code.path} is a {type(built).__name__}. {remedy}")
        takes_more = any(x.kind is x.VAR_KEYWORD for x in inspect.signature(built.update).parameters.values())
        plain = optax.GradientTransformation(built.init, built.update)
        return built if takes_more else optax.with_extra_args_support(plain)


Rows = Int[Array, "devices batch"]  # among each device's own zones


def batch_step(config: StaticConfig, inputs: Inputs, state: State) -> tuple[State, Float[Array, "3"]]:
    """Take a step on a sample of the zones.

    Only the batch's zones move their own parameters, with the optimiser's memory of those and their multipliers.
    """
    rows, stands_for = _sampled(config.batch_zones, inputs.hyper, state.step)
    streamed, resident = eqx.partition(inputs.zones, lambda leaf: isinstance(leaf, ZoneArray))
    sent = jax.tree.map(lambda cells: sent_rows(cells, rows), streamed)
    return _step_on(config, inputs._replace(zones=resident), sent, state, rows, stands_for)


@compiled_whole
def _step_on(
    config: StaticConfig, inputs: Inputs, sent: Zones, state: State, rows: Rows, stands_for: Float[Array, " zones"]
) -> tuple[State, Float[Array, "3"]]:
    axes = state.zone_axes()

    def own_of(state: State) -> PyTree:
        return jax.tree.map(lambda leaf, axis: None if axis < 0 else jnp.moveaxis(leaf, axis, 0), state, axes)

    def with_own(state: State, own: PyTree) -> State:
        return jax.tree.map(lambda leaf, axis, new: leaf if axis < 0 else jnp.moveaxis(new, 0, axis), state, axes, own)

    zones, taken = on_each_device(_taken, (rows, (inputs.zones, own_of(state))))
    zones, batch = eqx.combine(zones, sent), with_own(state, taken)
    weights = {name: stands_for * getattr(zones, name) for name in ("share", "importance", "fitting_weight")}
    # Each sums to 1 over all zones, and a batch that does so too is steadier where zones differ much in size.
    weights = {name: ratio(weight, weight.sum()) for name, weight in weights.items()}
    scaled = batch.multipliers._replace(objective_weight=weights["importance"])
    after, figures = train_step(
        config, inputs._replace(zones=zones._replace(**weights)), batch._replace(multipliers=scaled)
    )
    after = after._replace(multipliers=after.multipliers._replace(objective_weight=batch.multipliers.objective_weight))
    return with_own(after, on_each_device(_put_back, (rows, own_of(state), own_of(after)))), figures


def _taken(on_device: tuple[Rows, PyTree]) -> PyTree:
    (rows,), tree = on_device
    return jax.tree.map(lambda values: values[rows], tree)


def _put_back(on_device: tuple[Rows, PyTree, PyTree]) -> PyTree:
    (rows,), tree, batch = on_device
    return jax.tree.map(lambda values, new: values.at[rows].set(new), tree, batch)


@compiled_whole
def _sampled(batch: int, hyper: Hyperparameters, step: Array) -> tuple[Rows, Float[Array, " zones"]]:
    """A stratified sample: each device cuts its zones into as many runs as the batch has, and draws one from each.

    So no zone is drawn twice, nothing is shuffled, and a table that is sorted by place gives batches from all places.
    """
    place = current_place()
    each = place.zones // len(place.devices)
    zones = jnp.clip(hyper.zone_count.astype(jnp.int32) - each * np.arange(len(place.devices)), batch, each)[:, None]
    runs = np.arange(batch + 1)
    edges = runs * (zones // batch) + (runs / batch * (zones % batch) + 1e-3).astype(jnp.int32)  # with no overflow
    key = jax.random.wrap_key_data(random_keys(hyper, step)[1])
    return jax.random.randint(key, edges[:, 1:].shape, edges[:, :-1], edges[:, 1:]), jnp.diff(1.0 * edges).ravel()
