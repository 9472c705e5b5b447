"""The groups that choose a class by name. Here are the keys that all classes of a kind share.

A class's own keys stand in its file. They pass through these groups unchecked, until a job's settings are made.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, model_serializer, model_validator

from .._common.errors import InputError
from .._common.options import CUSTOM, TARGET, Auto, Count, NonNegative, Positive, Share
from .group import Extensible, Named, Section, as_tuple, name_of_source


class Choice(Section):
    model_config = pydantic.ConfigDict(extra="allow")

    name: str

    @model_validator(mode="before")
    @classmethod
    def _from_shorthand(cls, value: Any) -> Any:
        return cls.as_values(value)

    @classmethod
    def as_values(cls, value: Any) -> dict[str, Any]:
        """The keys of a group that is given as an object, a dict, a name or a user's own code."""
        if isinstance(value, Choice):
            value = value.values()
        if not isinstance(value, dict):
            value = {TARGET if callable(value) else "name": value}
        value = dict(value)
        if (module := value.pop("module", None)) is not None:  # another spelling of the target
            value[TARGET] = module
        return value if value.get(TARGET) is None else value | {"name": CUSTOM}


class PredictorSettings(Choice, Extensible):
    """The model that turns features into a predicted loss."""

    section = "predictor"

    name: str = "regional"
    ridge: Positive | Auto = "auto"
    anchor: NonNegative | Auto = "auto"
    scaling: Literal["anomaly", "minmax"] = "anomaly"
    components: Count | None = None
    l1: NonNegative | Auto = 0.0
    bags: Count = 1
    covers: Annotated[int, Field(ge=0, le=20)] = 6
    from_run: Named = None  # a folder or a `Run`, which a job opens

    @model_serializer(mode="wrap", when_used="json")
    def _checkpoint_by_name(self, dump: Callable[[Any], Any]) -> Any:
        checkpoint = None if self.name == CUSTOM else getattr(self, "checkpoint", None)
        return dump(self if checkpoint is None else self.model_copy(update={"checkpoint": name_of_source(checkpoint)}))


class MethodSettings(Choice, Extensible):
    """How the predictor and the contracts are found."""

    section = "method"

    name: str = "joint"


class ObjectiveSettings(Choice, Extensible):
    """The risk of a zone's net loss, and how the zones' risks combine.

    Whatever the objective, a run reports basis risk at `tail` and expected utility, so those keys are shared.
    """

    section = "objective"

    name: str = "cvar"
    tail: Share = 0.2
    across: Literal["mean", "max", "max_amount"] = "mean"
    utility: Literal["crra", "exponential"] = "crra"
    risk_aversion: Positive = 2.0
    wealth: Positive | Auto = "auto"


class PricingSettings(Choice):
    """What the cover costs, and the most that it may cost."""

    section = "pricing"

    name: str = "capital"
    max_premium: NonNegative | None = 0.05
    budget: NonNegative | None = None
    capital_tail: Share = 0.01
    allocation: Literal["payout", "equal"] = "payout"
    uncertainty_loading: NonNegative = 0.0
    measurement_cost: NonNegative = 0.0
    expenses: Annotated[float, Field(ge=0, lt=1)] = 0.0
    exposure: Named = None  # `latest`, a path or a DataFrame
    # Runs or tables.
    book: Annotated[tuple[Named, ...], BeforeValidator(lambda x: () if x is None else as_tuple(x))] = ()
    scenarios: Annotated[int, Field(ge=0, le=1_000_000)] | Auto = "auto"
    cross_fit: bool | Auto = "auto"

    @model_validator(mode="after")
    def _no_layer_without_capital(self) -> Self:
        if self.name != "capital" and getattr(self, "brokerage", None) is not None:
            raise InputError("pricing.brokerage buys reinsurance in place of capital. Use it with pricing=capital.")
        if self.book and getattr(self, "brokerage", None) is not None:
            raise InputError(
                "pricing.brokerage reinsures this cover alone, which pricing.book does not price. Keep one."
            )
        return self
