"""What turns a gradient into a move, and what holds that in: multipliers, and a minimax's weights."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
import optax
from jaxtyping import Float

from .._common.arrays import Array, PerZone, Scalar
from .._common.errors import InputError
from .._common.options import UsersCode
from .state import Hyperparameters, Parameters, SharedParameters, ZoneMultipliers, Zones

PerLimit: TypeAlias = Float[Array, "*limits"]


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


@dataclass(frozen=True)
class Descent:
    """Where a step starts from, its gradient, and what a line search needs beside that."""

    params: Parameters
    opt_state: optax.OptState
    scaled_gradient: Parameters  # a zone's own part is divided by its weight, so that all are of one size
    gradient: Parameters
    value: Scalar
    value_fn: Callable[[Parameters], Scalar]
    elapsed: Scalar  # from 0 to 1


@dataclass(frozen=True)
class DecayingAdam:
    minimax: bool

    may_search_lines: ClassVar[bool] = False
    # A short memory, since the loss changes under it as the smoothing shrinks and the prices move.
    # Without `eps_root`, the gradient of a whole fit is NaN wherever that of a step is 0.
    adam: ClassVar[optax.GradientTransformation] = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12, eps_root=1e-30)

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        return self.adam.init(params)

    def update(self, descent: Descent, hyper: Hyperparameters) -> tuple[Parameters, optax.OptState]:
        direction, state = self.adam.update(descent.scaled_gradient, descent.opt_state)
        shared = SharedParameters(
            optax.tree.scale(hyper.predictor_rate, direction.shared.predictor),
            (Minimax.common_rate if self.minimax else 1.0) * direction.shared.contract,
        )
        rate = hyper.learning_rate * (1 - descent.elapsed) ** 2
        return optax.tree.scale(-rate, Parameters(shared, direction.zones)), state


@dataclass(frozen=True)
class UsersOptimiser:
    """Its updates are applied as they are: any schedule is its own."""

    code: UsersCode

    may_search_lines: ClassVar[bool] = True

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        return self._built(hyper.learning_rate).init(params)

    def update(self, descent: Descent, hyper: Hyperparameters) -> tuple[Parameters, optax.OptState]:
        extras = {"value": descent.value, "grad": descent.gradient, "value_fn": descent.value_fn}
        optimiser = self._built(hyper.learning_rate)
        return optimiser.update(descent.scaled_gradient, descent.opt_state, descent.params, **extras)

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
