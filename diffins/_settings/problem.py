"""The settings of the contracts, the training loop and the devices."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from .._common.errors import InputError
from .._common.options import TARGET, Auto, Count, NonNegative, Positive, Probability, unknown_key
from .group import Extensible, Section


class Contract(Section):
    """The shape of the contracts, and how much the zones share."""

    form: Literal["auto", "ramp", "sheet"] = "auto"
    cap: Positive = 1.0
    limit: Literal["learned", "fixed"] = "learned"
    pooling: NonNegative | Auto = "auto"
    withdraw: bool | Auto = "auto"
    pieces: Annotated[int, Field(ge=1, le=10)] = 1
    min_frequency: Probability = 0.0
    max_frequency: Probability = 1.0


class Optimizer(Extensible):
    """The training loop. A target is an optax optimiser, or a function that makes one."""

    section = "optimizer"

    steps: Count | Auto = "auto"
    least_squares_steps: Annotated[int, Field(ge=0)] | Auto = "auto"
    early_stopping: Count | None = None
    batch_zones: Count | None = None
    learning_rate: Positive = 0.1

    @model_validator(mode="before")
    @classmethod
    def _from_optimiser(cls, value: Any) -> Any:
        return {TARGET: value} if callable(value) or hasattr(value, "init") else value

    @model_validator(mode="after")
    def _other_keys_need_a_target(self) -> Self:
        for name in (self.model_extra or {}) if self.target is None else ():
            raise InputError(unknown_key(self.prefix() + name, self.known_keys()))
        return self


class Compute(Section):
    """Where and in what pieces the work runs. None of it changes the problem."""

    device: Literal["auto", "cpu", "gpu", "tpu"] = "auto"
    devices: Count | Auto = "auto"
    block_zones: Count | Auto = "auto"
    stream: bool = False
    cache: str | None = "auto"
    coordinator: str | None = None
    processes: Count | None = None
    process: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _hosts_are_named_in_full(self) -> Self:
        stated = [value is not None for value in (self.coordinator, self.processes, self.process)]
        if (
            self.coordinator != "auto"
            and any(stated)
            and not (all(stated) and (self.process or 0) < (self.processes or 0))
        ):
            raise InputError(
                "Several machines need compute.coordinator=ADDRESS:PORT, compute.processes, and a compute.process "
                "below that."
            )
        return self
