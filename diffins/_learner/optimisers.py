"""What turns a gradient into a move: Adam by default, or a user's optax optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import optax

from .._common.arrays import Scalar
from .._common.errors import InputError
from .._settings import TARGET, Optimizer
from .constraints import Minimax
from .state import Hyperparameters, Parameters, SharedParameters


@dataclass(frozen=True)
class Descent:
    """One step's gradient, and what a line search needs beside it."""

    scaled_gradient: Parameters  # a zone's own part is divided by its weight, so that all are of one size
    gradient: Parameters
    value: Scalar
    value_fn: Callable[[Parameters], Scalar]
    elapsed: Scalar  # from 0 to 1


class Optimiser:
    may_search_lines: ClassVar[bool] = False

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        raise NotImplementedError

    def update(
        self, descent: Descent, state: optax.OptState, params: Parameters, hyper: Hyperparameters
    ) -> tuple[Parameters, optax.OptState]:
        raise NotImplementedError


@dataclass(frozen=True)
class DecayingAdam(Optimiser):
    minimax: bool

    # A short memory, since the loss changes under it as the smoothing shrinks and the prices move.
    adam: ClassVar[optax.GradientTransformation] = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        return self.adam.init(params)

    def update(
        self, descent: Descent, state: optax.OptState, params: Parameters, hyper: Hyperparameters
    ) -> tuple[Parameters, optax.OptState]:
        direction, state = self.adam.update(descent.scaled_gradient, state)
        shared = SharedParameters(
            optax.tree.scale(hyper.predictor_rate, direction.shared.predictor),
            (Minimax.common_rate if self.minimax else 1.0) * direction.shared.contract,
        )
        rate = hyper.learning_rate * (1 - descent.elapsed) ** 2
        return optax.tree.scale(-rate, Parameters(shared, direction.zones)), state


@dataclass(frozen=True)
class UsersOptimiser(Optimiser):
    """Its updates are applied as they are: any schedule is its own."""

    settings: Optimizer

    may_search_lines: ClassVar[bool] = True

    def __hash__(self) -> int:
        return hash(self.settings.target_path)  # its options may be lists; equality tells them apart

    def init(self, params: Parameters, hyper: Hyperparameters) -> optax.OptState:
        return self._built(hyper.learning_rate).init(params)

    def update(
        self, descent: Descent, state: optax.OptState, params: Parameters, hyper: Hyperparameters
    ) -> tuple[Parameters, optax.OptState]:
        extras = {"value": descent.value, "grad": descent.gradient, "value_fn": descent.value_fn}
        return self._built(hyper.learning_rate).update(descent.scaled_gradient, state, params, **extras)

    def _built(self, learning_rate: Scalar) -> optax.GradientTransformationExtraArgs:
        built, remedy = self.settings.loaded_target(), "Give an optax optimiser, or a function that makes one."
        if callable(built):
            arguments = self.settings.arguments_for(built, learning_rate=learning_rate)
            try:
                built = built(**arguments)
            except Exception as error:
                raise InputError(f"The optimiser {self.settings.target_path} fails ({error}). {remedy}") from error
        if not isinstance(built, optax.GradientTransformation):
            raise InputError(f"The optimiser {self.settings.target_path} is a {type(built).__name__}. {remedy}")
        return optax.with_extra_args_support(built)


def optimiser_for(settings: Optimizer, minimax: bool) -> Optimiser:
    if settings.target is None:
        return DecayingAdam(minimax)
    return UsersOptimiser(
        settings.replace(**Optimizer().values() | {TARGET: settings.target})
    )  # the loop applies the rest
