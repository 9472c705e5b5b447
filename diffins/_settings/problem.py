"""The settings that decide a design, given a panel."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, model_validator

from .._common.errors import InputError
from .choices import ObjectiveSettings, PredictorSettings, PricingSettings, name_of_source
from .group import (
    TARGET,
    Auto,
    Count,
    Extensible,
    Group,
    NonNegative,
    Positive,
    Probability,
    Section,
    Seed,
    unknown_key,
)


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

    @property
    def withdraws(self) -> bool:
        """Zones set free to fit their own data are left to it, and a least frequency demands cover everywhere."""
        return self.min_frequency == 0 and (self.pooling != 0 if self.withdraw == "auto" else self.withdraw)

    @property
    def limits_frequency(self) -> bool:
        return self.min_frequency > 0 or self.max_frequency < 1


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


class ProblemSchema(Group):
    """The settings that a method needs besides a panel."""

    predictor: PredictorSettings = PredictorSettings()
    objective: ObjectiveSettings = ObjectiveSettings()
    pricing: PricingSettings = PricingSettings()
    contract: Contract = Contract()
    optimizer: Optimizer = Optimizer()
    compute: Compute = Compute()
    seed: Seed = 0
    sheet: Any = None  # a file, a run's folder or a `Run`, which a job opens

    @field_serializer("sheet", when_used="json")
    def _sheet_by_name(self, sheet: Any) -> str | None:
        return name_of_source(sheet)

    @model_validator(mode="after")
    def _a_sheet_has_its_own_form(self) -> Self:
        if self.sheet is not None and self.contract.form == "ramp":
            raise InputError("sheet= starts from a term sheet, which contract.form=ramp is not. Leave one out.")
        return self

    @property
    def is_sheet(self) -> bool:
        return self.contract.form == "sheet" or self.sheet is not None
